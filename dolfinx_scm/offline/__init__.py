"""The methods, which decide which eigenproblem to solve next.

Its folders import one another in this order: run, greedy, box, the driver, certify and paper.
"""
