"""Seeded random saddle points, and operators that only look like one, against a dense SVD.

`python tests/random_saddles.py 600` checks that many; the test suite checks a few.
"""

import numpy as np
import scipy.linalg
from helpers import IS_COMPLEX, Dense, certificates_of
from random_operators import confirm, long_test, outcome, quietly

import dolfinx_scm as scm

KINDS = (
    "coercive",
    "nearly dependent constraints",
    "Oseen",
    "fixed constraint",
    "stabilised",
    "indefinite K",
    "singular K",
    "C of the wrong sign",
    "B differs from its partner",
    "X couples the fields",
    "null space",
    "Oseen with C of the wrong sign",
    "fixed constraint and C",
)


class Draw:
    """One operator in orthonormal coordinates, and then in the units and the order of a user."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 5])
        self.kind = kind = KINDS[seed % len(KINDS)]
        m = int(rng.choice([2, 7, 12]))
        n = m + int(rng.choice([1, 5, 15]))
        ks, bs, cs = self._primal(n, m), self._constraint(m, n), self._penalty(m)
        if kind == "null space":
            for b in bs:
                b[0] = 0
        zero = [np.zeros(shape) for shape in ((n, n), (m, n), (m, m))]
        terms = [(k, *zero[1:]) for k in ks[1:]] + [(zero[0], b, zero[2]) for b in bs[1:]]
        terms = [(ks[0], bs[0], cs[0]), *terms, *((*zero[:2], c) for c in cs[1:])]
        self.theta = ["1", "1 + mu[0]", "mu[1]**2", *["mu[0]", "sin(2*mu[1])"][: len(bs) - 1]]
        self.theta += ["1 + mu[1]"] * (len(cs) - 1)
        matrices = [np.block([[k, b.conj().T], [b, -c]]) for k, b, c in terms]
        if kind == "B differs from its partner":
            matrices[-1][n:, :n] += 10 ** rng.uniform(-14, -1) * self._gaussian(m, n)
        self._disguise(matrices, n, m)

    def _gaussian(self, *shape):
        real, imaginary = self.rng.normal(size=(2, *shape)) / max(shape) ** 0.5
        return real + 1j * imaginary if IS_COMPLEX else real

    def _hermitian(self, values):
        turn = np.linalg.qr(self._gaussian(len(values), len(values)))[0]
        return turn * values @ turn.conj().T

    def _primal(self, n, m):
        rng, values = self.rng, self.rng.uniform(0.3, 2, n)
        if self.kind == "indefinite K":
            values[: rng.integers(1, 3)] *= -(10 ** rng.uniform(-3, 0))
        elif self.kind == "singular K" or "fixed" in self.kind:
            values[: min(m, n - 1)] *= 10 ** rng.uniform(-16, -3)
        ks = [self._hermitian(values)]
        keeps_kernel = "K" in self.kind or "fixed" in self.kind
        shapes = [np.diag(np.maximum(rng.uniform(-1, 2, n), 0)) for _ in range(2)]
        root = ks[0] if keeps_kernel else np.eye(n)
        ks += [root @ shape @ root.conj().T for shape in shapes]
        if "Oseen" in self.kind:
            ks[1] = ks[1] + 1j * self._hermitian(rng.uniform(0, 1, n)) if IS_COMPLEX else ks[1]
            ks[2] = (
                ks[2] + (skew := 10 ** rng.uniform(-2, 0) * self._gaussian(n, n)) - skew.T.conj()
            )
        scale = 10 ** rng.uniform(-2, 2)
        return [scale * k for k in ks]

    def _constraint(self, m, n):
        rng, values = self.rng, self.rng.uniform(0.5, 1, m)
        if self.kind == "nearly dependent constraints":
            values[: rng.integers(1, 3)] *= 10 ** rng.uniform(-9, -1)
        elif self.kind == "stabilised":
            values[: m // 2] = 0
        else:
            values[0] *= 10 ** rng.uniform(-1.5, 0)
        rows = np.linalg.qr(self._gaussian(n, m))[0].T
        changes = [] if "fixed" in self.kind else [self._gaussian(m, n) for _ in range(2)]
        weights = values[:, None] ** rng.integers(2)
        return [
            values[:, None] * rows,
            *(10 ** rng.uniform(-2, -0.7) * weights * x for x in changes),
        ]

    def _penalty(self, m):
        rng = self.rng
        if "wrong sign" in self.kind:
            return [
                np.zeros((m, m)),
                self._hermitian(rng.uniform(-1, 0.3, m)) * 10 ** rng.uniform(-6, -1),
            ]
        if self.kind == "stabilised":
            return [
                np.zeros((m, m)),
                self._hermitian(rng.uniform(0.1, 1, m)) * 10 ** rng.uniform(-3, 0),
            ]
        if self.kind == "fixed constraint and C":
            return [
                self._hermitian(rng.uniform(-0.1 * rng.integers(2), 1, m))
                * 10 ** rng.uniform(-4, 0)
            ]
        return [np.zeros((m, m))]

    def _disguise(self, matrices, n, m):
        rng, fields = self.rng, np.repeat([0, 1], [n, m])
        blocks = [self._hermitian(10 ** rng.uniform(0, 0.7, size)) for size in (n, m)]
        factor = scipy.linalg.block_diag(*(x * 10 ** rng.uniform(-12, 12) for x in blocks))
        signs = rng.choice([-1, 1], 2)[fields, None]
        coupling = np.eye(n + m) + (self.kind == "X couples the fields") * 0.3 * self._gaussian(
            n + m, n + m
        )
        order, scale = rng.permutation(n + m), float(10 ** rng.uniform(-8, 8))
        factor = factor[order]
        self.plain = np.array(matrices) * scale
        self.matrices = [factor @ (signs * x) @ factor.conj().T for x in matrices]
        gram = factor @ coupling @ coupling.conj().T @ factor.conj().T
        self.gram, self.theta = (
            (gram + gram.conj().T) / 2,
            [f"{scale!r} * ({t})" for t in self.theta],
        )
        self.fields = (fields if rng.random() < 0.5 else 1 - fields)[order]
        # Products round each entry by itself, so the partner of B is copied to be exact.
        if self.kind != "B differs from its partner":
            for matrix in self.matrices:
                matrix *= signs[order]
                is_lower = np.tril(np.ones_like(self.gram, bool), -1)
                is_lower &= np.logical_or.outer(*[fields[order] == 1] * 2) | (
                    "Oseen" not in self.kind
                )
                matrix[is_lower] = matrix.conj().T[is_lower]
                matrix *= signs[order]
        self.nullspace = None
        if self.kind == "null space":
            self.nullspace = [
                np.linalg.solve(factor.conj().T / abs(factor).max(1), np.eye(n + m)[n])
                / abs(factor).max(1)
            ]
            self.nullspace[0] *= fields[order]
            self.plain = np.delete(np.delete(self.plain, n, axis=1), n, axis=2)


def second_norm(draw, seed):
    """A Y that weights the two fields otherwise than X, and now and then couples them."""
    rng = np.random.default_rng([seed, 6])
    size = len(draw.gram)
    is_kept = np.equal.outer(draw.fields, draw.fields) | (rng.random() < 0.15)
    change = (
        np.eye(size) + rng.choice([0.0, 0.2]) * is_kept * rng.normal(size=(size, size)) / size**0.5
    )
    weights = 10 ** (rng.uniform(-6, 6) + rng.choice([0.1, 2]) * rng.uniform(-1, 1, 2))
    factor = np.linalg.cholesky(draw.gram) @ change * weights[draw.fields]
    gram = factor @ factor.conj().T
    return (gram + gram.conj().T) / 2


def check(seed, two_norms=False, groups=None):
    """Raise if a bound is on the wrong side; otherwise say how the run ended."""
    draw = Draw(seed)
    rng, box = draw.rng, scm.ParameterBox([(-0.7, 1), (-0.5, 1)])
    given = {"fields": draw.fields if rng.random() < 0.8 else None, "nullspace": draw.nullspace}
    in_one_norm = draw.matrices
    if two_norms and not draw.nullspace:
        given["test_inner_product"] = second_norm(draw, seed)
        of_x = np.linalg.cholesky(draw.gram)
        of_y = np.linalg.cholesky(given["test_inner_product"])
        in_one_norm = [
            of_x @ scipy.linalg.solve_triangular(of_y, a, lower=True) for a in in_one_norm
        ]
    op = scm.AffineOperator(draw.matrices, draw.theta, inner_product=draw.gram, **given)
    dense = Dense(in_one_norm, draw.gram, op._operator.theta)
    if draw.nullspace:  # Dense knows of no null space, so it gets the rest alone.
        plain = draw.plain / float(draw.theta[0].split()[0])
        dense = Dense(plain, np.eye(len(plain[0])), dense.theta)
    where = train = np.vstack([box.grid(2), box.sample(16, seed)])
    if rng.random() < 0.15:
        where = scm.ParameterBox([(-0.3, 0.5), (0.4, 0.4)])
        train = where.sample(20)
    tol, proof = rng.choice([0.2, 0.5, 0.9]), bool(rng.random() < 0.8)
    try:
        bounds = quietly(
            scm.certify, op, where, tol=tol, max_eigensolves=32, proof=proof, groups=groups
        )
    except scm.InputError as error:
        confirm(str(error), dense, np.vstack([train, box.sample(2048)]))
        return "refused"
    finally:
        op.destroy()
    points = np.vstack([train, 2 * box.sample(15, seed + 1)])
    dense.assert_enclosed(bounds, points)
    dense.assert_enclosed(bounds.history[len(bounds.history) // 2].bounds, points[::3])
    assert not certificates_of(bounds).struck
    assert not bounds.converged or bounds.gap(train).max() <= tol
    _check_gains(draw, dense, bounds._result, train)
    floors = {floor.name for floor in certificates_of(bounds).floors()}
    return " ".join([outcome(bounds, points), *sorted(floors & {"brezzi", "min-theta"})])


def _check_gains(draw, dense, result, points):
    """The bounds on the blocks of the inverse, which give each field its error bound."""
    gains = None if draw.nullspace else result.field_gains(points, 2)
    for mu, own in zip(points, () if gains is None else gains, strict=False):
        inverse = np.linalg.inv(dense.matrix(mu))  # A Cholesky factor of X keeps the fields apart.
        for f, g in np.ndindex(2, 2):
            block = inverse[np.ix_(draw.fields == f, draw.fields == g)]
            assert np.linalg.norm(block, 2) <= own[f, g] * (1 + 1e-9)


if __name__ == "__main__":
    long_test(check)
