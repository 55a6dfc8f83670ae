"""The full-size problem: operators, factorisations, eigenproblems and proofs. Internal."""

# The DOLFINx wheels need MPI loaded before PETSc.
from mpi4py import MPI as MPI
