"""The floors: lower bounds that stand on their own, one kind in each file.

`base.py` says what a floor must offer, and `highest.py` takes the best of several.
"""
