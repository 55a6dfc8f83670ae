"""Solves the small linear programs of the patches, many at once.

The value that it returns is a lower bound however the solver ended.
"""
