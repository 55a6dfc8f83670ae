"""How a run ends: with bounds and perhaps a warning, or with an error if nothing is regular."""

from typing import Any

from ...certificates.ledger import Kind
from ...online.bounds import Bounds
from ...parameters.points import format_points
from ...support.errors import InputError
from ...support.progress import percent
from ...truth.algebra.collective import warn
from ...truth.operator.operator import PENALTY_ADVICE
from .run import Run
from .safeguards import require_consistent, strike_refuted

REMAINDER_ADVICE = (
    "What interpolation leaves out of the form is too large beside the constant at some points. "
    "Pass a smaller tol to interpolate_operator."
)


def finish(run: Run, worst_gap: float, coverage: float, advice: str = "", **outcome: Any) -> Bounds:
    """The result. Saves it as the checkpoint, and warns once if it falls short. Collective."""
    run.save()
    require_consistent(run.comm, run.certificates.false_values)
    is_refuted = strike_refuted(run.comm, run.certificates, run.record.probe_theta, True)
    # Cells and samples that a struck bound has closed are not looked at again.
    if is_refuted or (run.was_misled and run.record.whole_box):
        run.certificates.forget_box()
        outcome |= run.record.no_promise()
        worst_gap = 1.0
        coverage = outcome.pop("coverage")
    advice = f"{run.report.advice} {advice}".strip()
    singular = outcome["singular_points"]
    if len(singular):
        require_regular(run)
        advice = (
            "The operator is singular, or too nearly so to be certified in double precision, "
            f"at mu = {format_points(singular)}; see Bounds.singular_points. {advice}"
        )
    run.report.end_round(worst_gap, coverage, keep=True)
    run.save(coverage=coverage, **outcome)
    if advice:
        is_complete = outcome["converged"] and coverage == 1  # Tiny open cells can round away.
        rest = "and complete" if is_complete else f"but their coverage is {percent(coverage, 4)}"
        warn(run.comm, f"The bounds are valid, {rest}. {advice}".strip())
    return Bounds(run.result(coverage=coverage, **outcome))


def require_regular(run: Run) -> None:
    """Raise if every point so far was singular, unless the budget ended the search. Collective."""
    solved = [entry for entry in run.ledger.entries if entry.kind in (Kind.INF_SUP, Kind.COERCIVE)]
    is_regular = any(entry.value > 0 and not entry.depth for entry in solved)
    if not is_regular:
        typical = run.record.probe_theta
        is_regular = run.comm.bcast(any(each.shows_regular(typical) for each in run.certificates))
    if not run.budget.is_spent() and not is_regular:
        example = format_points(solved[0].mu if solved else run.points[0])
        raise InputError(
            "the operator is singular at every parameter that was tried, such as mu = "
            f"{example}: it has a null space. If that is meant, as for "
            "the constants of a pure Neumann problem, the pressure of an enclosed flow or the "
            "rigid motions of a free body, pass all of it as nullspace=. Other causes are a "
            "missing Dirichlet condition, a subdomain that no term covers, or the spurious "
            "pressure modes of an unstable pair of elements; weakest_mode shows which it is. Or a "
            f"few huge rows drown the others in rounding. {PENALTY_ADVICE}"
        )
