"""What every method shares during one call: the ledger, the budget, the report and the checkpoint.

It solves the eigenproblems that a prover asks for, and decides none of them.
"""
