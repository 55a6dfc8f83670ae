"""The kinds of bound. Each is a certificate, with a folder of its own.

The files here say what all kinds share. `registry.py` lists the kinds. A kind's `bound.py` needs
only NumPy and SciPy, and its folder `prove` makes the certificate during a run.
"""
