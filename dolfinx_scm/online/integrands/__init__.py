"""The terms' integrands, as small matrices on each piece of the domain.

Comparing these matrices compares the terms, with no eigenproblem of the mesh's size.
"""
