"""The points of a check: the user's own, or ones that are picked to be hard."""

from collections.abc import Callable, Mapping
from itertools import cycle
from numbers import Integral

from mpi4py import MPI

import numpy as np

from ..parameters.box import ParameterBox
from ..parameters.points import Points, as_points
from ..support.arrays import Array, thinned
from ..support.checks import check_count
from ..support.errors import InputError
from ..truth.algebra.collective import require_same, together
from .internals import Domain

#: How many random points are searched for hard ones, if the user asks for few.
_CANDIDATES = 500
#: Points that are picked for one reason differ by this share of some parameter's values.
_SPACING = 0.05

#: Maps `(n, P)` points to n scores for each reason to pick a point. The highest is the hardest.
Hardness = Callable[[Array], Mapping[str, Array]]


def chosen_points(
    comm: MPI.Intracomm, points: int | Points, seed: int, domain: Domain, hardness: Hardness
) -> tuple[Array, tuple[str, ...]]:
    """The `(n, P)` points for a user's `points` argument, and the reason for each. Collective."""
    with together(comm):
        if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"seed must be an integer that is not negative; got {seed!r}")
        if isinstance(points, ParameterBox):
            raise InputError("points must be a count or points; pass box.sample(n) or box.grid(n)")
        if isinstance(points, Integral):
            request: int | Array = check_count(int(points) if points is not True else 0, "points")
        else:
            request = np.atleast_2d(as_points(points, len(domain.ranges)))
            if not len(request):
                raise InputError("points is empty, so there is nothing to verify")
    require_same(comm, the_points=request, the_seed=seed)
    if not isinstance(request, int):
        return request, ("given",) * len(request)
    with together(comm):
        picked = _hard_points(request, seed, domain, hardness)
    picked = comm.bcast(picked)
    return picked


def _hard_points(
    count: int, seed: int, domain: Domain, hardness: Hardness
) -> tuple[Array, tuple[str, ...]]:
    """Let the reasons take turns to pick their hardest point that is still free."""
    random = np.random.default_rng(seed)
    candidates = _candidates(domain, max(_CANDIDATES, count), random)
    candidates = candidates[_are_defined(candidates, hardness)]
    is_corner = (candidates[..., None] == domain.ranges).any(axis=2).all(axis=1)
    scores = {
        "corner": np.where(is_corner, random.random(len(candidates)), -np.inf),
        **hardness(candidates),
        "random": random.random(len(candidates)),
    }
    # Distances are measured by rank, which suits a logarithmic axis as well as a linear one.
    ranks = [np.searchsorted(np.sort(column), column) for column in candidates.T]
    places = np.column_stack(ranks) / len(candidates)
    picked: dict[int, str] = {}
    for reason in cycle(scores):
        if len(picked) == min(count, len(candidates)):
            break
        score = np.where(np.isnan(scores[reason]), np.inf, scores[reason])
        score[list(picked)] = -np.inf
        best = int(score.argmax())
        if score[best] == -np.inf:
            continue
        picked[best] = reason
        if reason != "random":
            is_near = abs(places - places[best]).max(axis=1) < _SPACING
            scores[reason] = np.where(is_near, -np.inf, scores[reason])
    order = sorted(picked)
    return candidates[order], tuple(picked[index] for index in order)


def _candidates(domain: Domain, count: int, random: np.random.Generator) -> Array:
    """Corners, typical points and random ones, sorted and without repeats."""
    box = ParameterBox(domain.ranges)
    low, high = domain.ranges.T
    corners = np.where(random.random((128, len(low))) < 0.5, low, high)
    uniform = box.sample(count, seed=int(random.integers(2**32)))
    spans_decades = (low > 0) & (high > 10 * low)
    logarithmic = box.sample(count // 2, seed=int(random.integers(2**32)), log=spans_decades)
    typical = thinned(domain.typical_points, _CANDIDATES // 2)
    return np.unique(np.vstack([low, high, corners, uniform, logarithmic, typical]), axis=0)


def _are_defined(candidates: Array, hardness: Hardness) -> Array:
    """Flags for the points at which θ is finite. It need not be so all around a training set."""

    def is_defined(points: Array) -> bool:
        try:
            hardness(points)
        except InputError:
            return False
        return True

    if is_defined(candidates):
        return np.ones(len(candidates), bool)
    flags = np.array([is_defined(point[None]) for point in candidates])
    return flags if flags.any() else ~flags  # With none left, the user is to see the error.
