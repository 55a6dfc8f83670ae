"""Signs and swaps of an operator's test fields, which keep β and can make it coercive.

Like all of `truth`, this is internal.
"""
