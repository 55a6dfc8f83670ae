"""Symbolic work on UFL forms, chiefly to split one into its affine terms.

It needs UFL but no mesh, and assembles nothing.
"""
