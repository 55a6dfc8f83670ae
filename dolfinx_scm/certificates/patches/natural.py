"""The paper's floor around a control point μ̄: y_q = s (T_q w, T̄w)_X / ‖T̄w‖²_X, s ≤ β(μ̄)."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...linear_programs.simplex import Polytope
from ...support.arrays import Array
from ..floor import Patch
from ..ledger import Kind, Ledger


class NaturalFloor(Patch):
    """The natural-norm SCM's linear program around one control point.

    Its box is ±γ_q. It has an equality at the control point, and each s·β̄(μ_j) as a constraint.

    Args:
        ledger: The solved eigenproblems.
        control: The position of the control point's entry in the ledger.
    """

    description = "a control point's patch"
    is_implied = True
    is_local = True

    def __init__(self, ledger: Ledger, control: int) -> None:
        super().__init__(ledger)
        self.control = control
        self.name = patch_name(control)

    def sources(self) -> Hashable:
        return len(self.ledger.positions(Kind.NATURAL, self.control))

    @property
    def is_ready(self) -> bool:
        return self._norms() is not None

    def ceiling(self, theta: Array, among: Any = slice(None)) -> Array:
        """The most that further constraints could make of the floor, by some entries' vectors.

        A vector w gives β̄ ≤ (Tw, T̄w)_X / ‖T̄w‖²_X, and its factor holds both products.
        """
        control = self.ledger.entries[self.control]
        factors = self.ledger.factors[among]
        images = factors @ control.theta
        y = np.einsum("vi,vid->vd", images, factors) / (images**2).sum(axis=1)[:, None]
        return control.value * (theta @ y.T).min(axis=-1)

    def _norms(self) -> Any:
        """The norm γ_q of each coordinate's term; `None` while one is missing."""
        return self.ledger.values(Kind.NORM, self.ledger.terms)

    def _polytope(self) -> Polytope:
        """The first two rows of the polytope are the equality."""
        control = self.ledger.entries[self.control]
        norms = self._norms()
        slack = abs(control.theta) @ self.ledger.noise
        rows, rhs = self.ledger.constraints(Kind.NATURAL, self.control)
        return Polytope(
            -norms,
            norms,
            np.vstack([control.theta, -control.theta, rows]),
            np.concatenate([[control.value - slack, -control.value - slack], rhs]),
        )


def patch_name(control: int) -> str:
    """The name of the patch around the control point at this position in the ledger."""
    return f"patch {control}"
