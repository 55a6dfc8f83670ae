"""The loop that closes the widest gap on a set of points, again and again.

A method gives it one step, which does the work at an open point.
"""
