"""The methods of the literature: Chen's two algorithms and the two classical SCMs.

Each is written to read like its pseudo-code.
"""
