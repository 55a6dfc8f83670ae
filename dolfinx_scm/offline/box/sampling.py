"""Showing by samples that a share of a box meets the gap, in any number of parameters.

If n fresh uniform points all meet it, so does a share p, unless an event of chance pⁿ has
happened. Try number i may spend the part 1/(i (i + 1)) of the whole risk.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.special import betaincinv

from ...online.bounds import Bounds
from ...online.result import relative_gap
from ...parameters.box import ParameterBox
from ...support.arrays import Array
from ...support.checks import check_fraction
from ...support.errors import InputError
from ...support.progress import percent
from ...truth.algebra.sparse import total
from ..greedy.loop import Guard, Step, close_gaps
from ..greedy.measuring import final_gaps, measured
from ..greedy.sweep import Sweep
from ..run.budget import OutOfBudget
from ..run.ending import REMAINDER_ADVICE, finish, require_regular
from ..run.run import Run

FIRST_SAMPLE = 2048
CONFIDENCE = 0.999
MAX_COVERAGE = 0.99999
#: Points are closed to this share of the tolerance, so that those between them meet it too.
_TIGHTER = 0.9
_MAX_TRIES = 24
_DEFAULT_EIGENSOLVES = 2000


def check_coverage(coverage: float) -> float:
    """Return `coverage` if it can be shown."""
    if check_fraction(coverage, "coverage") > MAX_COVERAGE:
        raise InputError(
            f"coverage may be at most {MAX_COVERAGE}, which already takes a million points for "
            "each try. Without coverage=, the whole box is proved"
        )
    return float(coverage)


def sample_box(
    run: Run, box: ParameterBox, coverage: float, step: Step, guard: Guard | None
) -> Bounds:
    """Close the gap on one sample after another, until a fresh one meets it untouched."""
    tol = run.record.tol or 1.0
    report = run.report
    run.budget.default_to(_DEFAULT_EIGENSOLVES)
    mu = run.points[run.local]
    theta = run.theta
    singular = []
    shown = 0.0
    is_spoilt = False
    for number in range(_MAX_TRIES):
        report.stage = f"sampling, try {number + 1}: {percent(shown, 2)} of the box shown"
        sweep = Sweep(run, mu, theta, _TIGHTER)
        before = run.certificates.state
        with suppress(OutOfBudget):
            close_gaps(run, sweep, step, guard, lambda: report.show(1.0, 0.0))
        require_regular(run)
        singular.append(sweep.given_up())
        if run.budget.is_late:  # An earlier try was about other bounds, and a new one takes long.
            shown = 0.0
            worst = 1.0
            break

        # A checkpoint's tries count too, and bounds never meet points that they were trained on.
        points, risk = fresh_points(
            box, coverage, len(report.rounds) + number + 1, run.certificates.state
        )
        mu = points[run.local]
        count = len(points)
        theta = run.coordinates(mu)
        bounds = measured(run, theta)
        gaps, is_spoilt = final_gaps(run, mu, bounds)
        shown = _least_share(count, int(total(run.comm, (gaps > tol).sum())), risk)
        worst = max(run.comm.allgather(float(gaps.max(initial=0.0))))
        report.end_round(worst, shown)
        is_stuck = number > 0 and run.certificates.state == before
        if shown >= coverage or run.budget.is_spent() or is_stuck:
            break
        is_open = relative_gap(*bounds) > _TIGHTER * run.tol
        mu = mu[is_open]
        theta = theta[is_open]

    report.stage = f"sampled: {percent(shown, 2)} of the box shown, with confidence {CONFIDENCE}"
    if shown >= coverage:
        advice = ""
    elif is_spoilt and not run.budget.is_late:
        advice = REMAINDER_ADVICE
    else:
        advice = f"Pass a larger {run.budget.keyword} or tol, or a smaller box."
    singular_points = np.unique(np.vstack(singular), axis=0)
    outcome = {"converged": shown >= coverage, "singular_points": singular_points}
    return finish(run, worst, shown, advice, confidence=CONFIDENCE, **outcome)


def fresh_points(box: ParameterBox, coverage: float, tries: int, state: int) -> tuple[Array, float]:
    """As many points as try number `tries` needs to show `coverage`, and the risk that it takes."""
    risk = (1 - CONFIDENCE) / (tries * (tries + 1))
    low, high = box.ranges.T
    count = math.ceil(math.log(risk) / math.log(coverage)) + 1
    return np.random.default_rng([tries, state]).uniform(low, high, (count, len(low))), risk


def _least_share(count: int, failures: int, risk: float) -> float:
    """Clopper and Pearson's lower bound."""
    return float(betaincinv(count - failures, failures + 1, risk)) if failures < count else 0.0
