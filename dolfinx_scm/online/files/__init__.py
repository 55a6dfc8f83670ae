"""The form that bounds have in a file or a pickle, in every released version.

Reading checks each array, and brings an old file up to the newest version.
"""
