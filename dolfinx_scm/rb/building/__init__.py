"""Builds a reduced model on the full-size problem, under MPI.

Evaluating or loading a model needs none of it.
"""
