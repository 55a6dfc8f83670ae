"""All that has the size of the mesh: matrices, solves and eigenproblems under MPI.

Its folders import one another in this order: algebra, solvers, operator, spectra, deflation.
The methods reach them through `workspace.py`, which owns the factorisations.
"""
