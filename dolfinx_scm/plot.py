"""Figures of bounds and reduced models. Each function returns a matplotlib `Figure`.

Nothing here is collective: draw on rank 0. With more than two parameters the figures show a
slice, along `axes` and through the point `at`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .certificates.best_floor import BestFloor
from .online.bounds import Bounds, result_of
from .parameters.box import ParameterBox
from .parameters.points import Points, as_point
from .rb.model import ReducedModel
from .support.arrays import Array, thinned
from .support.errors import InputError, explain_missing_imports

with explain_missing_imports(__name__):
    import matplotlib.pyplot as plt
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

__all__ = ["convergence", "rounds", "subdomains"]

_LOWER = "tab:blue"
_SURFACE = "lightskyblue"
_UPPER = "tab:orange"
_OPEN = "tab:red"
_MAX_COLUMNS = 4


def rounds(
    bounds: Bounds,
    points: Points | None = None,
    *,
    which: Sequence[int] | None = None,
    axes: Sequence[int] | None = None,
    at: Points | None = None,
) -> Figure:
    """The paper's figure: for each round, both bounds above and the gap's histogram below.

    Args:
        bounds: The bounds.
        points: Where the histograms are taken; by default on a sample of the training set.
        which: Indices into `bounds.history`; by default all, or four spread over a long one.
        axes: The one or two parameters to vary; by default the first two that are not fixed.
        at: The values of the others; by default the middle of their ranges.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there is no such round, or `axes` or `at` do not suit the parameters.

    Example:
        >>> plot.rounds(bounds).savefig("rounds.png")
    """
    view = _Slice(bounds, axes, at, (400, 41))
    count = len(bounds.history)
    if which is None:
        which = np.unique(np.linspace(0, count - 1, min(count, _MAX_COLUMNS)).round()).tolist()
    if not which or not all(-count <= number < count for number in which):
        raise InputError(f"these bounds have {count} finished round(s); got which={which}")
    figure = plt.figure(figsize=(4.2 * len(which), 6.4), layout="constrained")
    grid = figure.add_gridspec(2, len(which), height_ratios=(3, 2))
    top = 1.05 * np.max(bounds.upper(view.points))
    for column, number in enumerate(int(number) % count for number in which):
        state = bounds.history[number].bounds
        upper_panel = figure.add_subplot(grid[0, column], projection="3d" if view.is_2d else None)
        _draw_bounds(upper_panel, view, state, top)
        upper_panel.set_title(f"Round {number + 1}: {state.num_eigensolves} eigenproblems")
        if column == 0:
            upper_panel.legend(loc="upper left")

        gaps = state.gap(result_of(bounds).record.probe_mu if points is None else points)
        panel = figure.add_subplot(grid[1, column])
        panel.hist(gaps, bins=50, range=(0, 1), color=_LOWER)
        panel.set(xlabel="gap", ylabel="points", title=f"Largest gap {np.max(gaps):.3g}")
        _draw_tolerance(panel.axvline, bounds)
    return figure


def subdomains(
    bounds: Bounds, *, axes: Sequence[int] | None = None, at: Points | None = None
) -> Figure:
    """A map of which part of the lower bound is highest where, and of the points that were solved.

    Cells of a box whose gap is still open are drawn in red.

    Args:
        bounds, axes, at: As for `rounds`.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If `axes` or `at` do not suit the parameters.

    Example:
        >>> plot.subdomains(bounds).savefig("subdomains.png")
    """
    view = _Slice(bounds, axes, at, (2000, 240))
    figure, panel = plt.subplots(figsize=(7.2, 5.4), layout="constrained")
    result = result_of(bounds)
    lower = np.asarray(bounds.lower(view.points))
    certificates = result.record.certificates
    drawn = {floor.name: floor for each in certificates for floor in each.drawn_floors()}
    best = BestFloor(list(drawn.values()))
    colours = np.ones((len(lower), 4))
    if drawn:
        winners = best.winners(result.coordinates(view.points))
        palette = plt.colormaps["Set3"](np.array([0, 1, 2, 4, 5, 6, 7, 9, 10, 11]))
        palette = palette[np.arange(len(drawn)) % len(palette)]
        palette[[not floor.is_local for floor in best.floors]] = (0.85, 0.85, 0.85, 1.0)
        colours[lower > 0] = palette[winners[lower > 0]]

    left, right = view.ranges[0]
    if view.is_2d:
        bottom, top = view.ranges[1]
        image = colours.reshape(*view.shape, 4).transpose(1, 0, 2)
        panel.imshow(image, origin="lower", extent=(left, right, bottom, top), aspect="auto")
        panel.set(xlabel=view.labels[0], ylabel=view.labels[1])
        _draw_open_cells(panel, view, bounds)
    else:
        top = 1.05 * np.max(bounds.upper(view.points))
        panel.imshow(colours[None], extent=(left, right, 0, top), aspect="auto", alpha=0.5)
        _draw_bounds(panel, view, bounds, top)
    if bounds.history:
        last = bounds.history[-1]
        marks = {"sample": (last.samples, ".", 30), "control point": (last.control_points, "*", 90)}
        for label, (mu, marker, size) in marks.items():
            if len(mu):
                heights = mu[:, view.axes[1]] if view.is_2d else np.zeros(len(mu))
                style: dict[str, Any] = {"marker": marker, "label": label, "clip_on": False}
                panel.scatter(mu[:, view.axes[0]], heights, size, "black", zorder=3, **style)
    panel.set_title("The patch that gives the lower bound\n(grey: no control point; white: none)")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def convergence(result: Bounds | ReducedModel) -> Figure:
    """The gap and the coverage against eigenproblems, or a model's bound against its size.

    Args:
        result: `Bounds`, or a `ReducedModel` from `rb.greedy`.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If it is neither.

    Example:
        >>> plot.convergence(model).savefig("convergence.png")
    """
    figure, panel = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(alpha=0.3)
    if isinstance(result, ReducedModel):
        panel.semilogy(result.history, ".-", color=_LOWER)
        panel.set(xlabel="basis functions", ylabel="largest error bound on the training set")
        return figure
    counts, gaps, shares = result_of(result).record.rounds.T
    counts = counts + result_of(result).record.discarded
    panel.plot(counts, gaps, ".-", color=_LOWER, label="worst gap")
    panel.plot(counts, shares, ".-", color="tab:green", label="coverage")
    _draw_tolerance(panel.axhline, result)
    panel.set(xlabel="eigenproblems", ylim=(-0.03, 1.03))
    panel.legend()
    return figure


class _Slice:
    """A grid along one or two parameters; `counts` gives the points on an axis in either case."""

    def __init__(
        self,
        bounds: Bounds,
        axes: Sequence[int] | None,
        at: Points | None,
        counts: tuple[int, int],
    ) -> None:
        ranges = self.hull = result_of(bounds).record.ranges
        varying = np.flatnonzero(np.diff(ranges)).tolist()
        self.axes = varying[:2] if axes is None else list(axes)
        if not 1 <= len(self.axes) == len(set(self.axes) & set(varying)) <= 2:
            raise InputError(f"axes must name one or two of the parameters that vary, {varying}")
        self.at = ranges.mean(axis=1) if at is None else as_point(at, "at")
        if len(self.at) != len(ranges):
            raise InputError(f"at must have {len(ranges)} entries, one for each parameter")
        self.is_2d = len(self.axes) == 2
        self.ranges = ranges[self.axes]
        self.labels = [rf"$\mu_{{{i}}}$" for i in self.axes]
        coarser = 3 if result_of(bounds).record.certificates.dear else 1
        self.shape = (counts[self.is_2d] // coarser,) * len(self.axes)
        self.grid = ParameterBox(self.ranges).grid(*self.shape)
        self.points = np.tile(self.at, (len(self.grid), 1))
        self.points[:, self.axes] = self.grid

    def cut(self, cells: Array) -> Array:
        """The ranges along `axes` of the cells that the slice meets."""
        inside = (cells[..., 0] <= self.at) & (self.at <= cells[..., 1])
        inside[:, self.axes] = True
        return cells[inside.all(axis=1)][:, self.axes]


def _draw_bounds(panel: Any, view: _Slice, bounds: Bounds, top: float) -> None:
    lower = bounds.lower(view.points)
    upper = bounds.upper(view.points)
    if view.is_2d:
        x, y, lower, upper = (np.reshape(z, view.shape) for z in (*view.grid.T, lower, upper))
        panel.plot_surface(x, y, lower, color=_SURFACE, alpha=0.9, linewidth=0, label="lower")
        upper = np.minimum(upper, top)
        panel.plot_wireframe(x, y, upper, color=_UPPER, rcount=11, ccount=11, lw=0.9, label="upper")
        panel.set(xlabel=view.labels[0], ylabel=view.labels[1], zlim=(0, top))
        panel.locator_params(nbins=4)
        panel.view_init(elev=20, azim=-125)
    else:
        panel.plot(view.grid, upper, color=_UPPER, label="upper")
        panel.plot(view.grid, lower, color=_LOWER, label="lower")
        panel.set(xlabel=view.labels[0], xlim=view.ranges[0], ylim=(0, top))
        if not (bounds.open_cells == view.hull).all():  # Earlier rounds keep no cells.
            _draw_open_cells(panel, view, bounds, top)


def _draw_open_cells(panel: Any, view: _Slice, bounds: Bounds, top: float = 0.0) -> None:
    cells = thinned(view.cut(bounds.open_cells), 20_000)
    if len(cells) and not bounds.confidence:
        x = cells[:, 0]
        y = cells[:, 1] if view.is_2d else np.tile([0.0, top], (len(cells), 1))
        corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=-1)
        panel.add_collection(PolyCollection(list(corners), color=_OPEN, lw=0.8, label="open cells"))


def _draw_tolerance(draw_line: Any, bounds: Bounds) -> None:
    if bounds.tol is not None:
        draw_line(bounds.tol, color="black", linestyle="--", linewidth=1, label="tolerance")
