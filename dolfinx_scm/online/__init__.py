"""What evaluates finished bounds. Internal; needs NumPy and SciPy only."""
