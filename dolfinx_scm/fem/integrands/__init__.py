"""Reads the terms' integrands as small matrices, for the pointwise floor.

What is read is checked by assembling it, so a term that is misread is only left unread.
"""
