"""What the operator of a form that is not affine has besides its terms.

It can make an operator with fewer terms, and one that is exact at a single point.
"""
