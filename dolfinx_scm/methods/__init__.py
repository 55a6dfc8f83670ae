"""The public functions that compute bounds: our `certify`, and the methods of the literature.

Those of the literature are written to read like their pseudo-code.
"""
