"""Whether to work on a paired operator: only if its α, but for a few modes, comes close to β.

Inertia counts decide that. A wrong decision costs eigenproblems, and never correctness.
"""

from contextlib import ExitStack

import numpy as np

from ...online.pairing import Pairing
from ...support.arrays import Array
from ..deflation.thresholds import BLOCK
from ..operator.operator import Operator
from ..solvers.inertia import can_count
from ..solvers.options import Options
from ..spectra.eigenproblems import Coercivity, Combination, Continuity
from ..workspace import Workspace
from .diagonals import Candidate, candidate, least_diagonal
from .paired import paired

#: The pairing is judged at this many points at most.
_TRIALS = 3
#: α is enclosed to within this factor. Each halving of its logarithm is a factorisation.
_BRACKET = 1.5
#: The floor of a paired operator is hardly above β, so each negative mode needs about this many
#: further vectors before it stops holding the bound back.
_VECTORS_A_MODE = 10
#: The dense work on more vectors than this takes longer than the patches that it would save.
_CHEAP_WIDTH = 128


def choose_pairing(
    op: Operator, theta: Array, tol: float, options: Options
) -> tuple[Operator, Pairing | None]:
    """What to work on at such values of θ: `op`, or a new one and its pairing. Collective."""
    if op.has_two_norms or not can_count() or not _takes_any_matrix(options):
        return op, None
    found = candidate(op, theta)
    if found is None:
        return op, None
    other = paired(op, found.tests, found.signs)
    if other is None:
        return op, None
    with ExitStack() as unless_kept:
        unless_kept.callback(other.destroy)
        if not _pays(other, found, theta, tol, options.sealed()):
            return op, None
        unless_kept.pop_all()
    return other, Pairing(found.tests, found.signs, op.comm.bcast(other.fingerprint))


def _takes_any_matrix(options: Options) -> bool:
    """Any other solver than LU was chosen for the user's matrix, and may need its symmetry."""
    chosen = options.snapshot()
    return chosen.get("ksp_type", "preonly") == "preonly" and chosen.get("pc_type", "lu") == "lu"


def _pays(op: Operator, found: Candidate, theta: Array, tol: float, sealed: Options) -> bool:
    trials = theta[found.trials[:_TRIALS]]
    if min(least_diagonal(op, x) for x in trials) <= 0:
        return False
    with Workspace(op, True, sealed.snapshot(), sealed.prefix) as workspace:
        return all(_Spectra(op, workspace, x).are_close(found.smallest, tol) for x in trials)


class _Spectra:
    """The eigenvalues of Herm(A) and the singular values of A at one θ, as far as counts tell."""

    def __init__(self, op: Operator, workspace: Workspace, theta: Array) -> None:
        self._op = op
        self._workspace = workspace
        self._theta = theta
        noise = op.comm.bcast(float(abs(theta) @ workspace.noise))
        self._a = Combination(op.values @ theta, op.adjoint_values @ theta.conj(), noise)

    def are_close(self, smallest_field: int, tol: float) -> bool:
        """Whether a floor under α could close the gap, once the negative modes are deflated."""
        op = self._op
        zero = 8 * self._a.noise
        negative = self._eigenvalues_below(-zero)
        if negative > op.size // 4 or min(_VECTORS_A_MODE * negative, op.size) > _CHEAP_WIDTH:
            return False
        # Only negative modes start deflation, and the weak ones next to them come along.
        few = negative and negative + min(negative + BLOCK, smallest_field // 2)
        low = zero
        high = least_diagonal(op, self._theta)
        step = _BRACKET
        while high > _BRACKET * low:
            level = max(high / step, np.sqrt(low * high))
            step = min(step**2, high / low)
            if self._eigenvalues_below(level) <= few:
                low = level * (1 + 1e-9)
            else:
                high = level
        return low > zero and self._has_singular_value_below(high / (1 - tol))

    def _eigenvalues_below(self, level: float) -> float:
        count = self._workspace.count_below(Coercivity(*self._workspace.pose(self._a)), level)
        return np.inf if count is None else count

    def _has_singular_value_below(self, level: float) -> bool:
        above = self._workspace.count_below(Continuity(*self._workspace.pose(self._a)), -level)
        return above is not None and above < self._op.size - len(self._op.x.kernel)
