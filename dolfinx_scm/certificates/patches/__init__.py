"""Patches: the lower bounds of the classical and the natural-norm SCM.

Each is a small linear program, whose constraints are the eigenvalues in the ledger.
"""
