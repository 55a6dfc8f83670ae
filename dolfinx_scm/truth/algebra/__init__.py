"""Distributed vectors and sparse matrices, and errors that all ranks agree on.

A vector is a NumPy array of a rank's own entries, so the code above reads like its formulas.
"""
