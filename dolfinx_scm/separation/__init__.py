"""Symbolic work on UFL forms. Internal."""
