"""Forms that are not affine: their empirical interpolation, and a bound on what it leaves out.

The method and its proof are in docs/mathematics.md.
"""
