"""What the solved eigenproblems imply at any parameter, with NumPy and SciPy alone.

`Bounds` is what users see of it, and nothing here has the size of the mesh.
"""
