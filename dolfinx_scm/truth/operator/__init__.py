"""The way from a user's matrices to the affine operator.

It checks them, removes constrained unknowns, and takes the fingerprint that identifies them.
"""
