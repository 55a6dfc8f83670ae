"""Checks of finished bounds and models against a truth that is computed anew (docs/verifying.md).

A check is worth little if it repeats the mistake that it looks for. So this layer has its own
linear algebra and eigensolver, and takes only the user's matrices and forms from the layers below.
It asks bounds and models through their public methods; all other access is in `internals.py`.
"""
