"""The paper's floor around a control point μ̄: y_q = s (T_q w, T̄w)_X / ‖T̄w‖²_X, s ≤ β(μ̄)."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...linear_programs.simplex import Polytope
from ...support.arrays import Array
from ..floor import Patch
from ..ledger import Kind


class NaturalFloor(Patch):
    """±γ_q as the box, an equality at the control point, and each s·β̄(μ_j) as a constraint."""

    is_implied = True

    def sources(self) -> Hashable:
        return len(self.ledger.positions(Kind.NATURAL, self.key, self.away))

    @property
    def is_ready(self) -> bool:
        return self._norms() is not None

    def ceiling(self, theta: Array, among: Any = slice(None)) -> Array:
        # A vector w gives β̄ ≤ (Tw, T̄w)_X / ‖T̄w‖²_X, and its factor holds both products.
        control = self.ledger.entries[self.key]
        factors = self.ledger.factors[among]
        images = factors @ control.theta
        y = np.einsum("vi,vid->vd", images, factors) / (images**2).sum(axis=1)[:, None]
        return control.value * (theta @ y.T).min(axis=-1)

    def _norms(self) -> Any:
        return self.ledger.values(Kind.NORM, self.ledger.terms)

    def _polytope(self) -> Polytope:
        """The equality is its first two rows."""
        control = self.ledger.entries[self.key]
        norms = self._norms()
        slack = abs(control.theta) @ self.ledger.noise
        rows, rhs = self.ledger.constraints(Kind.NATURAL, self.key, self.away)
        return Polytope(
            -norms,
            norms,
            np.vstack([control.theta, -control.theta, rows]),
            np.concatenate([[control.value - slack, -control.value - slack], rhs]),
        )
