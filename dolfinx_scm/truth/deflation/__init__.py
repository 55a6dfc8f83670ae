"""Finds the few weak modes of an operator, and keeps the subspace that holds them.

Nothing here needs a proof, since any subspace gives a valid bound.
"""
