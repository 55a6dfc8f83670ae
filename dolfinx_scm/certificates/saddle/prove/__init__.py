"""Finds the blocks of a saddle point [[K, Bᴴ], [B, −C]], and solves eigenproblems on them.

A block is the operator with its other entries masked, so all share its pattern and its solvers.
"""
