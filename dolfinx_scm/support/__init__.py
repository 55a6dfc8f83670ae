"""Errors, archives, arrays and progress: no mathematics. Internal."""
