"""What is checked before a model is built: the load, the fields, and a user's own lower bound.

Each check is collective, and raises on all ranks.
"""
