"""The bound for operators with a few weak modes, such as waves near a resonance.

A small dense problem treats those modes, and a floor bounds the rest.
"""
