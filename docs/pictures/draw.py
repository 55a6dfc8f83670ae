"""Redraws the pictures of "How it works". Run it as `python docs/pictures/draw.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import ConvexHull

import dolfinx_scm as scm
from dolfinx_scm.parameters.theta import Theta


def two_panels():
    return plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained")


def save(figure, name):
    for axes in figure.axes:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)


def draw_patch():
    """A coercive patch for two diagonal terms, whose Rayleigh quotients fill a disc."""
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    diagonals = 1.2 + np.array([np.cos(angles), np.sin(angles)])
    op = scm.AffineOperator([np.diag(row) for row in diagonals], ["cos(mu[0])", "sin(mu[0])"])
    bounds = scm.coercive_scm(op, [0.45, 1.1], tol=0.01, progress=False)
    solved = bounds.history[-1].samples[:, 0]

    def alpha(mu):
        return (np.column_stack([np.cos(mu), np.sin(mu)]) @ diagonals).min(axis=1)

    figure, (left, right) = two_panels()
    y = np.linspace(0.2, 2.2, 400)
    lines = (alpha(solved) - np.outer(y, np.cos(solved))) / np.sin(solved)
    left.fill_between(y, lines.max(axis=1).clip(0.2), 2.2, color="#cfe2f3", label="feasible set")
    left.fill(*diagonals, color="0.6", label="quotients of all vectors")
    left.add_patch(plt.Rectangle((0.2, 0.2), 2, 2, fill=False, label="bounding box"))
    left.plot(y, lines, "C3")[0].set_label("constraints")
    left.set(xlim=(0, 2.4), ylim=(0, 2.4), xlabel="$y_1$", ylabel="$y_2$", aspect="equal")

    mu = np.linspace(0, np.pi / 2, 200)
    right.plot(mu, alpha(mu), "k", label="α")
    right.plot(mu, bounds.lower(mu), "C0", label="the patch")
    right.plot(mu, 0.2 * (np.cos(mu) + np.sin(mu)), "k:", label="the box alone")
    right.plot(solved, alpha(solved), "C3o", label="solved points")
    right.set(xlabel="μ", ylim=(0, 0.75))
    save(figure, "patch")


def draw_resonances():
    """A string at the frequency μ, in the basis of its modes and the H¹ norm."""
    stiffness = np.arange(1.0, 101.0) ** 2
    terms = [np.diag(stiffness), np.eye(100)]
    op = scm.AffineOperator(terms, ["1", "-mu[0]**2"], inner_product=sum(terms))
    mu = np.linspace(0.3, 3.7, 600)
    bounds = scm.certify(op, mu, tol=0.2, progress=False)

    def eigenvalues(frequency):
        return (stiffness - np.reshape(frequency, (-1, 1)) ** 2) / (stiffness + 1)

    sizes = abs(eigenvalues(mu))
    figure, (left, right) = two_panels()
    for axes in left, right:
        axes.plot(mu, sizes.min(axis=1), "k", label="β")
        axes.set(xlabel="μ", ylim=(0, 1.05))
    for control, colour in (0.5, "C1"), (1.4, "C2"), (2.4, "C4"):
        at_control = eigenvalues(control)
        patch = abs(at_control).min() * (eigenvalues(mu) / at_control).min(axis=1)
        left.fill_between(mu, patch.clip(0), color=colour, alpha=0.5, label=f"patch at {control}")
    right.plot(mu, sizes[:, :5], "0.75", zorder=0)[0].set_label("five modes set aside")
    right.plot(mu, sizes[:, 5:].min(axis=1), "C3", label="least of all other modes")
    right.plot(mu, bounds.lower(mu), "C0", label="lower, from certify")
    save(figure, "resonances")


def draw_cells():
    """The polytopes around θ = (μ, 1/μ), on one cell and on its halves."""
    theta = Theta(["mu[0]", "1 / mu[0]"], size=2)
    curve = theta(np.linspace(1, 2, 100)[:, None])
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    figure, panels = two_panels()
    for axes, cells in zip(panels, ([[1.0, 2.0]], [[1.0, 1.5], [1.5, 2.0]]), strict=True):
        hull = theta.enclose(np.array(cells)[:, None], np.array([0]))
        for vertices, error in zip(hull.vertices(), hull.errors, strict=True):
            widened = (vertices[:, None] + corners * error).reshape(-1, 2)
            (outer,) = axes.fill(*widened[ConvexHull(widened).vertices].T, color="#cfe2f3")
            (inner,) = axes.plot(*vertices[[0, 1, 2, 0]].T, "C0o-", linewidth=1, markersize=4)
        inner.set_label("polytope")
        outer.set_label("widened by the error")
        axes.plot(*curve.T, "k", label="θ(μ)")
        axes.set(xlabel="$θ_1 = μ$", ylabel="$θ_2 = 1/μ$", ylim=(0.35, 1.15))
    save(figure, "cells")


draw_patch()
draw_resonances()
draw_cells()
