"""Seeded random operators, checked against a dense SVD.

`python tests/random_operators.py 2000` checks that many; the test suite checks a few.
"""

import re
import sys
import warnings
from collections import Counter

import numpy as np
import scipy.sparse
from helpers import IS_COMPLEX, Dense

import dolfinx_scm as scm

KINDS = ("non-symmetric", "indefinite", "clustered", "nearly singular", "definite", "saddle point")
METHODS = (scm.certify, scm.cnnscm, scm.certify, scm.nnscm, scm.squared_scm)


def draw(seed):
    """The matrices, the inner product, θ, and the kind of operator."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % len(KINDS)], int(rng.choice([2, 5, 9, 17, 30, 45, 70]))

    def gaussian():
        return rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if IS_COMPLEX else 0)

    def with_spectrum(values, hermitian):
        left = np.linalg.qr(gaussian())[0]
        right = left if hermitian else np.linalg.qr(gaussian())[0]
        return left * values @ right.conj().T

    hermitian = kind in ("indefinite", "definite") or rng.random() < 0.3
    values = rng.uniform(0.3, 3, n)
    if kind == "indefinite":
        values *= rng.choice([-1, 1], n)
    elif kind == "clustered":  # With one value that hides just below the cluster.
        values = np.where(rng.random(n) < 0.7, 1 + 10 ** rng.uniform(-12, -2, n), 10 * values + 1)
        values[0] = 1 - 10 ** rng.uniform(-3, -0.5)
    elif kind == "nearly singular":
        values[: rng.integers(1, 3)] *= 10 ** rng.uniform(-15, -3)
    terms = [with_spectrum(values, hermitian)]
    for _ in range(rng.integers(1, 4)):
        term = with_spectrum(rng.uniform(-1, 1, n) * (rng.random(n) < 0.6), hermitian)
        if rng.random() < 0.3:  # Semidefinite, with a large kernel.
            term = with_spectrum((rng.random(n) < 0.3) * 1.0, True)
        near = kind == "nearly singular" and rng.random() < 0.7
        terms.append(term * (abs(values).min() if near else 10 ** rng.uniform(-1.5, 0)))
    if kind == "saddle point":
        for term in terms:
            term[: n // 3, : n // 3] = 0

    factor = with_spectrum(10 ** rng.uniform(0, rng.uniform(0, 1.5), n), True)
    factor *= 10 ** (rng.uniform(-6, 6) + rng.uniform(-3, 3, (n, 1)) * rng.integers(2))
    gram = factor @ factor.conj().T
    functions = ["mu[0]", "mu[1]", "mu[0]*mu[1]", "sin(3*mu[0])", "mu[1]**2", "0"]
    functions += ["1j*mu[0]", "exp(1j*mu[1])"] * IS_COMPLEX
    overall, scales = 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-12, 12, len(terms))
    theta = ["1", *rng.choice(functions, len(terms) - 1)]
    theta = [f"{float(overall * s)!r} * {t}" for s, t in zip(scales, theta, strict=True)]
    matrices = [factor @ t @ factor.conj().T / s for t, s in zip(terms, scales, strict=True)]
    if hermitian:
        matrices = [(matrix + matrix.conj().T) / 2 for matrix in matrices]
    return matrices, (gram + gram.conj().T) / 2, theta, kind


def draw_sparse(seed):
    """Diffusion along a line, and β: the least conductivity, which hides on two or three cells."""
    rng = np.random.default_rng([seed, 2])
    n, width = int(rng.integers(500, 5000)), int(rng.integers(2, 4))
    difference = scipy.sparse.diags([1.0, -1.0], [0, -1], (n + 1, n))
    fixed, varying = np.ones(n + 1), (np.arange(n + 1) > n / 2) * rng.random(n + 1)
    fixed[(start := rng.integers(n // 3)) : start + width] = 1 - 10 ** rng.uniform(-1.5, -0.5)
    phase = np.exp(2j * np.pi * rng.random()) if IS_COMPLEX and seed % 2 else 1
    terms = [phase * difference.T @ scipy.sparse.diags(k) @ difference for k in (fixed, varying)]
    return terms, difference.T @ difference, fixed.min()


def check_sparse(seed):
    terms, gram, beta = draw_sparse(seed)
    op = scm.AffineOperator(terms, ["1", "mu[0]"], inner_product=gram)
    train = np.geomspace(100, 1000, 8)
    method = METHODS[seed // 20 % len(METHODS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scm.SCMWarning)
        bounds = method(op, train, max_eigensolves=12, progress=False)
    op.destroy()
    assert bounds.lower(train).max() <= beta <= bounds.upper(train).min()
    return outcome(bounds, train)


def confirm(refusal, dense, points):
    """A refused operator is singular at the point named, or not coercive, by LAPACK too."""
    assert "singular at every" in refusal or "not coercive" in refusal
    named = np.array(re.search(r"mu = [(\[]+(.*?)[)\]]", refusal)[1].split(","), float)
    mu = points[abs(points - named).sum(axis=1).argmin()]
    constant = dense.alpha if "not coercive" in refusal else dense.beta
    assert constant(mu) <= 1e-9 * abs(dense.theta(mu)) @ dense.norms


def outcome(bounds, points):
    return "converged" if bounds.converged else "partial" if bounds.lower(points).any() else "zero"


def check(seed):
    """Raise if a bound is on the wrong side; otherwise say how the run ended."""
    if seed % 20 == 19:
        return check_sparse(seed)
    matrices, gram, theta, kind = draw(seed)
    op = scm.AffineOperator(matrices, theta, inner_product=gram)
    dense = Dense(matrices, gram, op._operator.theta)
    rng = np.random.default_rng([seed, 1])
    box = scm.ParameterBox([(-1, 1)] * 2)
    train = np.vstack([box.grid(3), box.sample(12, seed)])
    method = scm.coercive_scm if kind == "definite" and seed % 4 == 0 else METHODS[seed // 6 % 5]
    keywords = {} if method is scm.nnscm else {"tol": rng.choice([0.01, 0.1, 0.5, 0.9])}
    where = box if method is scm.certify and rng.random() < 0.2 else train
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scm.SCMWarning)
            proof = bool(rng.random() < 0.8)
            bounds = method(op, where, max_eigensolves=30, progress=False, proof=proof, **keywords)
    except scm.InputError as error:
        confirm(str(error), dense, np.vstack([train, box.sample(2048)]))
        return "refused"
    finally:
        op.destroy()
    solved = np.array([entry.mu for entry in bounds._result.ledger.entries])
    points = np.vstack([train, solved, 1.5 * box.sample(15, seed + 1)])
    dense.assert_enclosed(bounds, points, "alpha" if method is scm.coercive_scm else "beta")
    if bounds.converged and bounds.tol:
        assert bounds.gap(train).max() <= bounds.tol
    return outcome(bounds, points)


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[check(seed)] += 1
        except (AssertionError, scm.SCMError) as error:
            outcomes["FAILED"] += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(dict(outcomes))
    sys.exit(bool(outcomes["FAILED"]))
