"""Building a stationary model: the user's arguments, their checks, and the wiring of the parts.

Here the space, the solver, the estimator and the greedy meet. It needs PETSc.
"""
