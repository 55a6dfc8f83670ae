"""Solves for the coercivity constant α at some points.

Those values serve the pointwise floor, and the coercive patch as well.
"""
