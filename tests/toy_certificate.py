"""A kind of certificate that the package knows nothing of, and a model for adding a real one.

β changes by no more than the operator does. So if γ_q bounds the norm of term q, and β is known at
some centres θ̄, then |β(θ) − β(θ̄)| ≤ Σ γ_q |θ_q − θ̄_q|.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_scm.certificates.certificate import Certificate
from dolfinx_scm.certificates.hulls import CellProof
from dolfinx_scm.offline.run.point import Point
from dolfinx_scm.offline.run.prover import Prover
from dolfinx_scm.offline.run.tasks import Task, carry_out
from dolfinx_scm.truth.spectra.safe_side import Accuracy


class Balls(Certificate):
    """Each row of `table` is a centre: its position in the run, both bounds on β, and then θ̄."""

    name = "balls"
    cost = 3

    def __init__(self, collection, norms, table):
        super().__init__(collection)
        self.norms = norms
        self.table = table

    def _each(self, theta, slack=0.0):
        """The lower and the upper bound from each centre, along a new last axis."""
        distances = (abs(theta[..., None, :] - self.table[:, 3:]) + slack) @ self.norms
        return self.table[:, 1] - distances, self.table[:, 2] + distances

    def tighten(self, bounds):
        lower, upper = self._each(bounds.theta)
        bounds.raise_lower(lower.max(axis=-1))
        bounds.reduce_upper(upper.min(axis=-1))

    def prove_cells(self, hulls, tol):
        """A centre's lower bound is concave and its upper bound convex, so vertices suffice."""
        lower, upper = self._each(hulls.vertices, hulls.slack[:, None, None])
        pairs = np.maximum(lower[..., None], 0.0) / upper[..., None, :]
        ratios = pairs.reshape(*pairs.shape[:2], -1)
        best = ratios.min(axis=1).argmax(axis=1)
        return CellProof(ratios[np.arange(len(best)), :, best])

    def num_eigensolves(self, before=np.inf):
        return int((self.table[:, 0] < before).sum())

    def prefix(self, count, earlier):
        kept = self.table[self.table[:, 0] < count]
        return Balls(earlier, self.norms, kept) if len(kept) else None

    def pack(self):
        return {"balls_norms": self.norms, "balls_table": self.table}

    @classmethod
    def unpack(cls, file, collection):
        if "balls_table" not in file.arrays:
            return None
        size = collection.ledger.size
        norms = file.array("balls_norms", "f", size)
        return cls(collection, norms, file.array("balls_table", "f", None, 3 + size))

    @property
    def num_mesh_vectors(self):
        return len(self.table)

    def shows_regular(self, typical):
        return bool((self.table[:, 1] > 0).any())


class BallsProver(Prover):
    """Makes each open point a centre. It keeps the eigenvectors, as a dearer prover would."""

    certificate = Balls

    def __init__(self, run):
        super().__init__(run)
        self.vectors = np.empty((0, len(run.op.diagonal)))

    def improve(self, goal):
        balls = self.run.certificates.get(Balls)
        if balls is not None and (balls.table[:, 3:] == goal.point.theta).all(axis=1).any():
            return False
        carry_out(self.run, [CentreTask(self, goal.point)])
        return True

    def norms(self):
        balls = self.run.certificates.get(Balls)
        if balls is not None:
            return balls.norms
        workspace = self.run.workspace
        units = np.eye(self.run.ledger.size)
        norms = [workspace.continuity(unit, Accuracy(self.run.margin)).safe for unit in units]
        return self.run.comm.bcast(np.array(norms))

    def mesh_vectors(self):
        return self.vectors

    def restore(self, vectors):
        if vectors is not None:
            self.vectors = vectors
        norms = [self.run.workspace.x.norm(vector) for vector in self.vectors]
        return np.allclose(norms, 1.0)


@dataclass
class CentreTask(Task):
    prover: BallsProver
    point: Point = None

    def solve(self, workspace):
        theta = self.point.theta
        found = workspace.inf_sup(theta, Accuracy(self.prover.run.margin))
        factor, _ = workspace.describe(found.vector)
        upper = np.linalg.norm(factor @ theta) + abs(theta) @ workspace.noise
        return (found.safe, upper), found.vector[None] / workspace.x.norm(found.vector)

    def accept(self, run, small, vectors):
        rows = np.array([[run.certificates.count, *run.comm.bcast(small), *self.point.theta]])
        earlier = run.certificates.get(Balls)
        table = rows if earlier is None else np.vstack([earlier.table, rows])
        run.certificates.add(Balls(run.certificates, self.prover.norms(), table))
        self.prover.vectors = np.vstack([self.prover.vectors, vectors])
