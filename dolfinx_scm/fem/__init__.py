"""From UFL forms to operators. Internal."""

# The DOLFINx wheels need MPI loaded before DOLFINx.
from mpi4py import MPI as MPI
