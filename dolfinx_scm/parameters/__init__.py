"""Points and boxes of parameters, and the functions θ of them.

θ is written in a small language, so that it can be saved, and enclosed on a whole cell.
"""
