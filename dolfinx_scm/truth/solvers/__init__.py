"""Factorisations and Krylov methods, with the options that steer them.

Each solver is checked before it is trusted, and none knows of parameters.
"""
