"""A lower bound from the terms' integrands, which needs no bounding box.

It compares the coefficient matrices at each point of the domain with those at solved parameters.
"""
