"""What is known of a saddle point A = [[K, Bᴴ], [B, −C]], block by block.

The floors in `floors/brezzi.py` and `floors/min_theta.py` are made from these parts.
"""
