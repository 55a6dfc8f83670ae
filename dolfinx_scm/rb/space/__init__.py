"""The space: a reduced basis at the size of the mesh, and the small arrays that come from it.

It takes vectors from anywhere, and projects matrices, loads and outputs onto them. It neither
solves an equation nor chooses a vector. It needs PETSc, and its calls are collective.
"""
