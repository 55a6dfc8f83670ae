"""The terms' integrands, as small matrices on each piece of the domain.

Comparing these matrices compares the terms, with no eigenproblem of the mesh's size.

The matrices of a piece are split into the smallest blocks that all of them share, which also takes
out a common kernel such as the rigid rotations. For that they are scaled to give D a unit diagonal,
so that the units of a field play no part, and turned into the eigenvectors of a random combination.
What is then taken for zero, and the rounding of the turn, lies below a diagonal integrand. That is
assembled too, and its size is taken off the floor with the misfit.
"""
