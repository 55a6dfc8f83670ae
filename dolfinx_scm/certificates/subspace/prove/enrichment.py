"""New vectors for W, where it is what holds the subspace bound back at a point."""

import numpy as np

from ....offline.run.run import Run
from ....support.arrays import Array
from ....truth.solvers.inner_product import InnerProduct
from ....truth.solvers.orthogonal import OrthonormalBasis
from ..defect import defect, trial
from ..subspace import Subspace
from .span import Span
from .thresholds import DIRECTIONS, INVERTED, RESONANT


def residual_columns(run: Run, subspace: Subspace, theta: Array, aim: float, floor: float) -> Array:
    """For `Span.enrich`: what the images of the bound's weakest directions have outside L and W."""
    left, right = _residuals(subspace, theta, aim, floor)
    least = subspace.allowance(theta) / 16
    if run.op.has_two_norms:
        return np.asarray(run.comm.bcast(_in_step(right, left, least)))
    return np.asarray(run.comm.bcast(_together(left, right, least)))


def singular_columns(run: Run, span: Span, subspace: Subspace, theta: Array, floor: float) -> Array:
    """For `Span.enrich`: the weakest singular vectors, by inverse iteration with one factorisation.

    Near a resonance W must hold them almost exactly, and residuals get there only slowly. All that
    lie far below the floor share the factorisation, as the bending modes of a slender body do.
    """
    workspace = run.workspace
    squares, turn = np.linalg.eigh(subspace.gram(theta))
    count = np.clip((squares < (RESONANT * floor) ** 2).sum(), 1, INVERTED)
    right = span.expand(run.comm.bcast(subspace.basis @ turn[:, :count]))
    x = workspace.x
    y = workspace.y
    for _ in range(2):
        left = _orthonormal(y, [workspace.solve(theta, b, adjoint=True) for b in x @ right])
        right = _orthonormal(x, [workspace.solve(theta, b) for b in y @ left])
    return span.pair(right, left[: len(right)])


def _orthonormal(product: InnerProduct, rows: list[Array]) -> Array:
    """An orthonormal basis of the rows' span.

    They are taken one by one, since an inverse makes all of them nearly parallel to the weakest.
    """
    basis = OrthonormalBasis(product)
    for row in rows:
        basis.extend(row)
    return basis.vectors


def _residuals(subspace: Subspace, theta: Array, s: float, floor: float) -> tuple[Array, Array]:
    """The residuals outside L, and those outside W, of the directions that fall short of `s`."""
    shift = np.array([s])  # A batch of one point.
    at = subspace.project(theta[None])
    psi = trial(subspace.gram(theta[None]), subspace.depth, shift, modal=True)
    matrices, _ = defect(at, psi, None, shift**2, shift, np.array([floor]))
    values, turn = np.linalg.eigh(matrices[0])
    count = np.clip((values < 0).sum(), 1, DIRECTIONS)
    weak = psi[0] @ turn[:, :count]
    return at.forward[0] @ weak, at.back[0] @ (at.galerkin[0] @ weak) / floor


def _together(left: Array, right: Array, least: Array) -> Array:
    """The leading directions of both sets of residuals together, for one norm."""
    directions, sizes, _ = np.linalg.svd(np.hstack([left, right]), full_matrices=False)
    return directions[:, sizes > max(sizes[0] / 2, least)]


def _in_step(right: Array, left: Array, least: Array) -> Array:
    """Equally many leading directions of each set of residuals, for two norms.

    Directions that are only rounding are zero.
    """
    directions, sizes, _ = np.linalg.svd(np.array([right, left]), full_matrices=False)
    wanted = (sizes > max(sizes.max() / 2, least)).any(axis=0)
    return np.asarray(directions * (sizes > least)[:, None])[..., wanted]
