"""Seeded random operators between two spaces, checked against a dense SVD.

`python tests/random_rectangles.py 2000` checks that many; the test suite checks a few.
"""

import warnings

import numpy as np
import scipy.linalg
from helpers import COMM, IS_COMPLEX, Dense
from random_operators import METHODS, confirm, long_test, outcome

import dolfinx_scm as scm

KINDS = ("plain", "resonant", "clustered", "nearly singular", "resonant", "weak modes", "sparse")


class Rectangle(Dense):
    """The truth, in coordinates that make both norms Euclidean. `nullity` values are left out."""

    def __init__(self, matrices, x, y, theta, nullity=0):
        self.left, self.right = _inverse_factor(y), _inverse_factor(x)
        self.terms = np.array([self.left @ matrix @ self.right.conj().T for matrix in matrices])
        self.norms = np.linalg.norm(self.terms, 2, axis=(1, 2))
        self.theta, self.nullity = theta, nullity

    def beta(self, mu):
        return scipy.linalg.svdvals(self.matrix(mu))[-1 - self.nullity]

    def measure(self, w, mu):
        """The norm of a vector of the smaller space, and that of its image."""
        matrix, is_wide = self.matrix(mu), len(self.left) < len(self.right)
        w = np.linalg.solve((self.left if is_wide else self.right).conj().T, w)
        return np.linalg.norm(w), np.linalg.norm((matrix.conj().T if is_wide else matrix) @ w)


def _inverse_factor(gram):
    scale = np.diag(gram).real ** -0.5
    return np.linalg.inv(np.linalg.cholesky(scale[:, None] * gram * scale)) * scale


def whole(vector):
    return np.concatenate(COMM.allgather(vector.array_r))


def draw(seed):
    """An operator, square with two norms or tall or wide, and its truth."""
    rng = np.random.default_rng([seed, 5])
    kind = KINDS[seed % len(KINDS)]
    n = int(
        rng.choice([30, 60] if kind in ("resonant", "weak modes") else [1, 2, 5, 9, 17, 30, 45])
    )
    m = n + int(rng.choice([0, 0, 1, 3, n, 4 * n]))
    nullity = int(rng.integers(1, 3)) if m > n > 2 and rng.random() < 0.3 else 0

    def gaussian(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if IS_COMPLEX else 0)

    def unitary(size):
        return np.eye(size) if kind == "sparse" else np.linalg.qr(gaussian(size, size))[0]

    values, others = rng.uniform(0.3, 3, n), [gaussian(m, n) / m**0.5 / 3 for _ in range(2)]
    if kind == "clustered":  # With one value that hides just below the cluster.
        values = np.where(rng.random(n) < 0.7, 1 + 10 ** rng.uniform(-12, -2, n), 10 * values + 1)
        values[0] = 1 - 10 ** rng.uniform(-3, -0.5)
    elif kind == "nearly singular":
        values[: rng.integers(1, 3)] *= 10 ** rng.uniform(-17, -3)
        others = [x * (values if rng.random() < 0.7 else 1) for x in others]
    elif kind == "weak modes":
        values[:3] *= 0.03
        others = [x * values for x in others]
    elif kind == "resonant":  # Singular values that cross zero, and a term that couples them.
        mass = 1 / (1 + (np.arange(n) + rng.random(n)) / rng.integers(2, 6))
        values = 1 - 1.5 * mass
        others = [np.eye(m, n) * mass / -2, others[1] * mass * 10 ** rng.uniform(-3, 0)]
    elif kind == "sparse":  # With empty rows, and now and then an empty column.
        values[0] *= rng.random() < 0.7
        others = [x * (rng.random((m, n)) < 2 / m) for x in others]
    terms = np.array([np.eye(m, n) * values, *others])
    terms[:, :, n - nullity :] = 0

    def factor(size):
        """Of a norm, for two fields in very different units."""
        units = 10 ** rng.uniform(-8, 8, 2)[rng.integers(2, size=size)]
        inner = unitary(size) * 10 ** rng.uniform(0, rng.uniform(0, 1.5), size) @ unitary(size)
        return rng.permutation(units[:, None] * inner)

    left, right = factor(m), factor(n)
    functions = ["mu[1]", "mu[0]*mu[1]", "sin(3*mu[1])"] + ["1j*mu[1]"] * 2 * IS_COMPLEX
    overall, scales = 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-12, 12, 3)
    theta = ["1", "mu[0]", rng.choice(functions)]
    theta = [f"{float(overall * s)!r} * {t}" for s, t in zip(scales, theta, strict=True)]
    matrices = [left @ t @ right.conj().T / s for t, s in zip(terms, scales, strict=True)]
    x, y = ((g + g.conj().T) / 2 for g in (f @ f.conj().T for f in (right, left)))
    kernel = list(np.linalg.inv(right).conj()[n - nullity :]) or None
    if rng.random() < 0.5:
        matrices, x, y = [matrix.conj().T for matrix in matrices], y, x
    op = scm.AffineOperator(
        matrices, theta, inner_product=x, test_inner_product=y, nullspace=kernel
    )
    return op, Rectangle(matrices, x, y, op._operator.theta, nullity), kind


def check_constants(op, dense, mu, proof):
    rounding = 1e-9 * abs(dense.theta(mu)) @ dense.norms
    beta, gamma = dense.beta(mu), dense.gamma(mu)
    assert abs(scm.inf_sup_constant(op, mu, proof=proof) - beta) <= 1e-6 * beta + rounding
    assert abs(scm.continuity_constant(op, mu, proof=proof) - gamma) <= 1e-6 * gamma + rounding
    size, image = dense.measure(whole(scm.weakest_mode(op, mu, proof=proof)), mu)
    assert abs(size - 1) < 1e-9
    assert abs(image - beta) <= 1e-6 * beta + rounding


def check(seed):
    """Raise if a bound is on the wrong side; otherwise say how the run ended."""
    op, dense, kind = draw(seed)
    rng, box = np.random.default_rng([seed, 6]), scm.ParameterBox([(-1, 1)] * 2)
    where = train = np.vstack([box.grid(3), box.sample(12, seed)])
    method = scm.certify if kind in ("resonant", "weak modes") else METHODS[seed // 7 % 5]
    if method is scm.certify and rng.random() < 0.2:
        where = scm.ParameterBox([(-1, 1), (0.3, 0.3)])
        train = where.sample(20)
    keywords = {} if method is scm.nnscm else {"tol": rng.choice([0.01, 0.1, 0.5, 0.9])}
    proof = bool(rng.random() < 0.8)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scm.SCMWarning)
            check_constants(op, dense, train[rng.choice([4, 10])], proof)
            bounds = method(op, where, max_eigensolves=30, progress=False, proof=proof, **keywords)
    except scm.InputError as error:
        tried = where.sample(2048) if where is not train else train
        confirm(str(error), dense, np.vstack([train, tried]))
        return "refused"
    finally:
        op.destroy()
    solved = np.array([entry.mu for entry in bounds._result.ledger.entries])
    points = np.vstack([train, solved, 1.5 * box.sample(15, seed + 1)])
    dense.assert_enclosed(bounds, points)
    dense.assert_enclosed(bounds.history[len(bounds.history) // 2].bounds, train)
    if bounds.converged:
        assert bounds.lower(train).min() > 0  # This is all that nnscm promises.
        assert bounds.tol is None or bounds.gap(train).max() <= bounds.tol
    return outcome(bounds, points) + " with a subspace" * bool(bounds._result.ledger.depth)


if __name__ == "__main__":
    long_test(check)
