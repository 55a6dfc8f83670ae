"""Our own method, `certify`, with one strategy for each kind of floor.

A strategy judges what its floor could reach at a point, and takes the step that raises it.
"""
