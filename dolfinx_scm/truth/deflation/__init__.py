"""Finds the few weak modes of an operator, so that an eigenproblem can be solved without them.

Nothing here needs a proof, since any choice of modes gives a valid bound.
"""
