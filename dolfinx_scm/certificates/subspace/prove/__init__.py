"""Finds the modes that resonate, and grows the subspace W around them.

Nothing about W needs a proof, since any subspace gives a valid bound.
"""
