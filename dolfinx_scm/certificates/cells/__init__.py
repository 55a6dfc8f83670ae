"""Cells of a box that remember the bounds that were proved on them.

Some bounds choose their own trial functions at each point, and those need not be as good as the
ones that proved a cell. The cell's own bounds then keep the promise on the gap.
"""
