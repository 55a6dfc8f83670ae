"""Solves the eigenproblems that patches are made of, and decides where to solve them.

The provers of the other kinds use these eigenproblems too.
"""
