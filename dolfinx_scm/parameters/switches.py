"""Where expressions change their branch, and the points of a box that show all their branches.

A *switch* is a real quantity whose sign picks a branch: the difference of the two sides of a
comparison, or the argument of a root. A *tie* is a point at which a switch is zero.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ..support.arrays import Array, chunks
from ..support.rounding import TIE_ROUNDING
from .expressions import COMPARISONS, Node, parse, plain_name

#: So many corners of a box are kept at most.
_MOST_CORNERS = 16
#: So many random points are always kept.
_RANDOM_POINTS = 4
#: The signs of the switches are looked at in so many random points.
_SURVEY = 256
#: Of those, at most so many are kept for a sign that the others lack.
_MOST_FOR_BRANCHES = 8
#: So many comparisons are followed to a tie.
_MOST_SEARCHES = 4
#: So many of a user's points that tie are kept.
_MOST_TIES = 32
#: The two sides of a tie are tried at this share of the box from it.
_BESIDE = 1e-7

#: The operations whose branch depends on the sign of their first argument.
_BY_ARGUMENT = {"sqrt", "log", "abs", "sign", "step", "**"}


class Switches:
    """The switches of some θ expressions."""

    def __init__(self, expressions: Sequence[str]) -> None:
        nodes = [node for text in expressions for node in parse(text).walk()]
        self._comparisons = _varying(
            Node("-", node.operands) for node in nodes if node.name in COMPARISONS
        )
        self._others = _varying(switch for node in nodes for switch in _switches_of(node))

    def telling_points(self, box: Array) -> Array:
        """Corners of a `(P, 2)` box, random points, and points on each side of each switch."""
        random = np.random.default_rng(0)
        corners = _corners(box, random)
        survey = np.vstack([corners, _sample(box, _SURVEY, random)])
        count = len(corners) + _RANDOM_POINTS
        switches = self._comparisons + self._others
        signs = np.array([np.sign(_values(switch, survey)) for switch in switches])
        signs = signs.reshape(-1, len(survey))
        sides = np.vstack([signs > 0, signs < 0])
        missing = sides[~sides[:, :count].any(axis=1)]
        points = [survey[:count], survey[covering(missing)[:_MOST_FOR_BRANCHES]]]

        crossing = [
            (switch, survey[row.argmin()], survey[row.argmax()])
            for switch, row in zip(self._comparisons, np.nan_to_num(signs), strict=False)
            if row.min() < 0 < row.max()
        ]
        points += [_around_tie(*each) for each in crossing[:_MOST_SEARCHES]]
        return np.clip(np.vstack(points), box[:, 0], box[:, 1])

    def ties_among(self, points: Array) -> Array:
        """Those of `(n, P)` points at which rounding might decide a comparison."""
        ties = [points[:0]]
        for switch in self._comparisons:
            axes = sorted(switch.parameters())
            parts = (points[part] for part in chunks(*points.shape))
            tied = np.vstack([part[_is_tie(switch, part)] for part in parts])
            ties.append(tied[np.unique(tied[:, axes], axis=0, return_index=True)[1]])
        return np.unique(np.vstack(ties), axis=0)[:_MOST_TIES]


def covering(wishes: Array) -> list[int]:
    """The earliest columns of `(k, n)` flags that meet every row that can be met."""
    chosen = []
    left = wishes[wishes.any(axis=1)]
    while len(left):
        # The wish that is met last goes first, since its point may meet the others too.
        chosen.append(int(left.argmax(axis=1).max()))
        left = left[~left[:, chosen[-1]]]
    return sorted(chosen)


def _switches_of(node: Node) -> Iterator[Node]:
    """The switches of one operation, unless it is a comparison."""
    name = plain_name(node.name)
    if name == "**" and node.operands[1].name == "number" and node.operands[1].value.real % 1 == 0:
        return
    if name in _BY_ARGUMENT:
        yield Node("real", node.operands[:1])
        if node.operands[0].is_complex:
            yield Node("imag", node.operands[:1])
    elif name in ("min", "max"):
        yield Node("-", node.operands)
    elif name == "atan2":
        yield from node.operands
    elif name in ("asin", "acos"):
        yield Node("-", (Node("abs", node.operands), Node("number", value=np.float64(1.0))))


def _varying(switches: Iterator[Node]) -> list[Node]:
    """The distinct switches that depend on a parameter."""
    return [switch for switch in dict.fromkeys(switches) if switch.parameters()]


def _values(switch: Node, points: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(switch.evaluate(points.T).real)


def _is_tie(comparison: Node, points: Array) -> Array:
    """Flags for points where the last digits of a comparison's sides, or of μ, decide it."""
    value = _values(comparison, points)
    with np.errstate(all="ignore"):
        rounding = TIE_ROUNDING * abs(_values(comparison.operands[0], points))
        for axis in comparison.parameters():
            moved = points.copy()
            moved[:, axis] *= 1 + TIE_ROUNDING
            rounding = rounding + abs(_values(comparison, moved) - value)
        return np.asarray(abs(value) <= rounding)


def _around_tie(comparison: Node, negative: Array, positive: Array) -> Array:
    """Points just beside a tie between these two, and the tie itself if it is a round number."""
    low = 0.0
    high = 1.0
    for _ in range(10):  # Each pass gains six bits.
        shares = np.linspace(low, high, 65)
        is_past = _values(comparison, negative + shares[:, None] * (positive - negative)) >= 0
        first = max(int(is_past.argmax()), 1)
        low = shares[first - 1]
        high = shares[first]
    shares = high + _BESIDE * np.array([-1.0, 1.0, 0.0])
    before, after, tie = negative + shares[:, None] * (positive - negative)
    typed = np.array([[float(f"{number:.12g}") for number in tie]])
    return np.vstack([before, after, typed[_is_tie(comparison, typed)]])


def _corners(box: Array, random: np.random.Generator) -> Array:
    """All corners of a box, or else the lowest, the highest and some others."""
    varies = box[:, 0] < box[:, 1]
    if 2 ** int(varies.sum()) <= _MOST_CORNERS:
        ends = [pair if flag else pair[:1] for pair, flag in zip(box, varies, strict=True)]
        corners = list(product(*ends))
        return np.array(corners).reshape(len(corners), len(box))
    is_high = random.random((_MOST_CORNERS // 2, len(box))) < 0.5
    is_high[0] = False
    return np.where(np.vstack([is_high, ~is_high]), box[:, 1], box[:, 0])


def _sample(box: Array, count: int, random: np.random.Generator) -> Array:
    """Random points. Every other one is uniform in the logarithm of each positive range."""
    shares = random.random((count, len(box)))
    points = box[:, 0] + shares * (box[:, 1] - box[:, 0])
    axes = box[:, 0] > 0
    logarithms = np.log(box[axes])
    points[1::2, axes] = np.exp(logarithms[:, 0] + shares[1::2, axes] * np.diff(logarithms)[:, 0])
    return points
