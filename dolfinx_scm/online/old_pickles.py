"""Opens pickles of version 0.1, which held internal objects under their names of that time.

Those classes must stay importable under these names, with a `__dict__` and no `__setstate__`:
`Record`, `Ledger`, `Entry`, `Kind`, `Polytope`, `Envelope`, `Theta`, `Node`, and rb's `Reduced` and
`Training`. Only their plain attributes are read.
"""

import sys
from typing import Any

from ..certificates import ledger as solved_eigenproblems
from ..certificates.ledger import Entry, Ledger
from ..certificates.method import METHODS
from ..linear_programs import envelope, simplex
from ..parameters import box, expressions, theta
from ..support import errors
from . import run_record
from .result import Result
from .run_record import Record

_MOVED = {
    "envelope": envelope,
    "errors": errors,
    "expressions": expressions,
    "ledger": solved_eigenproblems,
    "lp": simplex,
    "parameters": box,
    "record": run_record,
    "theta": theta,
}
sys.modules.update({f"dolfinx_scm.online.{name}": module for name, module in _MOVED.items()})


def released_theta(old: Any) -> theta.Theta:
    """A pickled θ, made anew."""
    return theta.Theta(old.function or old.expressions, old.size)


def released_result(state: dict[str, Any]) -> Result:
    """The result in the state of a pickled `Bounds`."""
    fields = dict(vars(state["_record"]))
    old = fields.pop("ledger")
    entries = [Entry(**vars(entry)) for entry in old.entries]
    ledger = Ledger(old.split, old.noise, old.hermitian, entries)
    record = Record(METHODS[old.method], ledger, **fields).without_contradictions()
    return Result(record, released_theta(state["_theta"]))
