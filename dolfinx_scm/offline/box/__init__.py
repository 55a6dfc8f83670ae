"""Shows that the gap holds on a whole box of parameters, and not only at points.

It does so by a proof on cells, or by sampling where there are many parameters.
"""
