"""Compares the terms that were read from a form with what DOLFINx assembles from that form.

The proofs are about the terms, so they say nothing if the form was misread. A comparison at some
points is no proof either, but it turns most such faults from a wrong bound into an error.
"""
