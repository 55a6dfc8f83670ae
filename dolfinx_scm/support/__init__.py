"""Errors, archives, arrays, limits, progress, and the allowances for rounding.

Every layer uses them, and they know nothing of operators or bounds.
"""
