"""Eigenproblems, and the inertia counts that prove their values.

Each is posed as the search for a smallest eigenvalue, so that one proof serves all.
"""
