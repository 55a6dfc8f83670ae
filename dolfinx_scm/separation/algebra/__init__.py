"""The sums and products in which an integrand is expanded.

They keep functions of the parameters apart from the parameter-free rest.
"""
