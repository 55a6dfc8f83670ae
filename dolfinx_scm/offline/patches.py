"""The step of `certify` on patches: which eigenproblem is most likely to reach a goal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..online.ledger import GLOBAL, Kind
from .alpha import add_alpha, complete_floors
from .run import Point, Run
from .solves import find, solve_box, solve_coercive, solve_inf_sup, solve_natural, solve_norms


class Choice(NamedTuple):
    """The next solve. One that is at a point also takes a `Deflation`."""

    kind: Kind
    solve: Callable[..., object]

    @property
    def is_at_a_point(self) -> bool:
        return self.kind >= Kind.COERCIVE


def choose(run: Run, point: Point, goal: float) -> Choice | None:
    """A constraint for the patch most likely to reach `goal`, or else a new patch."""
    ledger = run.ledger
    coercive = find(run, Kind.COERCIVE, point)
    # A Hermitian operator has β = α wherever α is positive at all.
    enough = 0.0 if ledger.hermitian else goal
    if coercive is None:
        if run.comm.bcast(_ceiling(run, GLOBAL, point, False)) * (1 - run.margin) > enough:
            return Choice(Kind.COERCIVE, partial(add_alpha, run, point))
    elif ledger.entries[coercive].value > enough and _lacks(run, GLOBAL):
        return Choice(Kind.BOX_LOW, partial(complete_floors, run))
    return choose_natural(run, point, goal)


def choose_coercive(run: Run, point: Point, box: bool) -> Choice:
    """The coercive patch's box, or its constraint at the point, for use away from V."""
    if box:
        return Choice(Kind.BOX_LOW, partial(solve_box, run))
    return Choice(Kind.COERCIVE, partial(solve_coercive, run, point))


def choose_natural(run: Run, point: Point, goal: float, away: bool = False) -> Choice | None:
    """Among the natural-norm patches alone; with `away`, among those that hold away from V."""
    if (patch := find(run, Kind.INF_SUP, point, away=away)) is not None:
        if run.ledger.entries[patch].value <= 0 or not _lacks(run, patch):
            return None
    elif (patch := _best_patch(run, point, goal, away)) is None:
        return Choice(Kind.INF_SUP, partial(solve_inf_sup, run, point))
    if _lacks(run, patch):
        return Choice(Kind.NORM, partial(solve_norms, run))
    return Choice(Kind.NATURAL, partial(solve_natural, run, patch, point))


def _lacks(run: Run, patch: int) -> bool:
    """Whether a patch still waits for its box, which is paid for only when it is needed."""
    return not run.inference.floor(patch, True).is_ready


def _ceiling(run: Run, patch: int, point: Point, away: bool) -> float:
    """An upper bound on what a patch could give, from the stored vectors or from W."""
    ledger, subspace = run.ledger, run.inference.subspace
    if away and subspace is not None:
        control = ledger.entries[patch]
        theta, bar = map(ledger.coefficients, (point.theta, control.theta))
        return control.value * subspace.least_quotient(theta, bar, ledger.depth)
    return float(run.inference.floor(patch).ceiling(point.theta)) if ledger.entries else -np.inf


def _best_patch(run: Run, point: Point, goal: float, away: bool) -> int | None:
    """The untried patch with the highest upper bound on s·β̄, if that can reach `goal`."""
    controls = run.inference.controls(away)
    untried = [key for key in controls if find(run, Kind.NATURAL, point, key, away) is None]
    if not untried:
        return None
    ceilings = [_ceiling(run, key, point, away) for key in untried]
    best, ceiling = run.comm.bcast((np.argmax(ceilings), max(ceilings)))
    return untried[best] if ceiling * (1 - run.margin) >= goal else None
