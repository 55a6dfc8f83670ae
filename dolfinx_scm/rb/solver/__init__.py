"""The solver: from values of θ to the reduced solutions of the stationary problem A(θ)u = f.

It is the one part of a reduced model that knows the equation, and needs NumPy and SciPy only.
"""
