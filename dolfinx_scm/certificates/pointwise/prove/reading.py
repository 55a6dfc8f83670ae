"""Gives a run the terms' integrands, from which the pointwise floor is made. Collective."""

from ....integrands.flat import flattest
from ....integrands.integrands import MANY_TERMS
from ....offline.run.point import Point
from ....offline.run.run import Run
from ....support.arrays import thinned
from ...ledger import Kind
from ..bound import Pointwise


def read_integrands(run: Run) -> bool:
    """Put the pointwise floor to use; false if it already is, or the terms do not allow it."""
    certificates = run.certificates
    if certificates.get(Pointwise) is not None or Pointwise.name in certificates.struck:
        return False
    integrands = run.op.integrands
    if integrands is None:
        return False
    condition = run.comm.bcast(run.workspace.x.condition)
    certificates.add(
        Pointwise(certificates, integrands.in_coordinates(run.ledger.split, condition))
    )
    run.strike_refuted()
    return True


def varies_in_space(run: Run) -> bool:
    """Whether there are many terms, and their integrands show how they vary in space."""
    integrands = run.op.integrands if run.ledger.num_terms >= MANY_TERMS else None
    return integrands is not None and integrands.spread is not None


def flat_reference(
    run: Run, pointwise: Pointwise | None, point: Point, least_depth: int = 0, mass: float = 1.0
) -> Point | None:
    """Where coefficients vary in space, the made-up θ that varies least, unless it is solved.

    It counts as solved only at `least_depth` or deeper. `mass` scales a wave's mass term in it.
    """
    if pointwise is None or pointwise.integrands.spread is None:
        return None
    solved = pointwise.ledger.select(Kind.COERCIVE)
    if any(entry.is_made_up and entry.depth >= least_depth for entry in solved):
        return None
    typical = thinned(run.record.probe_theta, 256)
    theta = run.comm.bcast(flattest(pointwise.integrands, typical, mass))
    return Point(point.mu, theta, is_made_up=True)
