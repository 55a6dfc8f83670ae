"""The last line of defence: every claim is tried against the vectors that a run has kept.

What a vector refutes is struck out, during a run and when a file is loaded.
"""
