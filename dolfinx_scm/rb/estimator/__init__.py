"""The estimator: from the coefficients of reduced solutions to bounds on their errors.

It measures the residual, adds what rounding and interpolation can hide in it, and divides by the
lower bound of β. It does not ask how the coefficients were found, and needs NumPy and SciPy only.
"""
