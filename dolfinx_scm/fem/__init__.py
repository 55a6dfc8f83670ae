"""From UFL forms and DOLFINx spaces to operators and their integrands.

It is the only layer that imports DOLFINx, and `compat.py` holds what differs between its versions.
"""

# The DOLFINx wheels need MPI loaded before DOLFINx.
from mpi4py import MPI as MPI
