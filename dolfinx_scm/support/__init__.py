"""Errors, archives, arrays, limits and progress.

Every layer uses them, and they hold no mathematics.
"""
