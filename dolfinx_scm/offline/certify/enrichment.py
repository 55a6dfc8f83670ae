"""New vectors for W, where it is what holds the subspace bound back at a point."""

import numpy as np

from ...online.subspace.bound import Subspace
from ...online.subspace.defect import defect, trial
from ...support.arrays import Array
from ...truth.deflation.thresholds import DIRECTIONS
from ..run.run import Run


def add_residuals(run: Run, theta: Array, s: float, floor: float) -> bool:
    """Add what the images of S's weakest directions have outside W. It costs solves with X."""
    subspace = run.inference.subspace
    assert subspace is not None
    return run.enrich(run.comm.bcast(_residuals(subspace, theta, s, floor)))


def add_singular_vectors(run: Run, theta: Array) -> bool:
    """Add the weakest singular vectors, by inverse iteration. It costs one factorisation.

    Near a resonance W must hold them almost exactly, and residuals get there only slowly.
    """
    subspace, workspace = run.inference.subspace, run.workspace
    assert subspace is not None
    weakest = subspace.basis @ np.linalg.eigh(subspace.gram(theta))[1][:, 0]
    right = run.span.expand(run.comm.bcast(weakest))
    for _ in range(2):
        left = workspace.solve(theta, workspace.x @ right, adjoint=True)
        right = workspace.solve(theta, workspace.x @ (left / workspace.x.norm(left)))
        right /= workspace.x.norm(right)
    return run.enrich(run.span.coefficients(np.array([right, left])))


def _residuals(subspace: Subspace, theta: Array, s: float, floor: float) -> Array:
    one, at = np.array([s]), subspace.project(theta[None])
    psi = trial(subspace.gram(theta[None]), subspace.depth, one, modal=True)
    values, turn = np.linalg.eigh(defect(at, psi, None, one**2, one, np.array([floor]))[0][0])
    weak = psi[0] @ turn[:, : np.clip((values < 0).sum(), 1, DIRECTIONS)]
    missing = np.hstack([at.forward[0] @ weak, at.back[0] @ (at.galerkin[0] @ weak) / floor])
    directions, sizes, _ = np.linalg.svd(missing, full_matrices=False)
    return directions[:, sizes > max(sizes[0] / 2, subspace.allowance(theta) / 16)]
