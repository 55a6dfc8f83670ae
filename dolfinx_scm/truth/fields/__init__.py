"""Signs and swaps of an operator's test fields, which keep β and can make it coercive.

`choice.py` decides whether that pays, and `paired.py` verifies and builds the new operator.
"""
