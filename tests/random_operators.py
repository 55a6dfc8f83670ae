"""Seeded random operators, checked against a dense SVD.

`python tests/random_operators.py 2000` checks that many; the test suite checks a few.
"""

import re
import sys
import warnings
from collections import Counter

import numpy as np
import scipy.linalg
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
    bounds = quietly(method, op, train, max_eigensolves=12)
    op.destroy()
    assert bounds.lower(train).max() <= beta <= bounds.upper(train).min()
    return outcome(bounds, train)


WAVES = ("resonant", "double", "nearly double", "non-normal", "far mode", "negative cluster")


def draw_waves(seed):
    """K − μ₀M + μ₁P in the norm K + M, with a few resonances for μ₀ in (0, 1)."""
    rng = np.random.default_rng([seed, 3])
    kind, n = WAVES[seed // 5 % len(WAVES)], int(rng.choice([30, 60, 100]))

    def gaussian():
        return rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if IS_COMPLEX else 0)

    top = 10 ** rng.uniform(0.7, 2.5)
    modes = top * (np.arange(n) + rng.random(n)) / rng.integers(2, 7)
    if "double" in kind:
        modes[1::2] = modes[::2] * (1 + (kind != "double") * 10 ** rng.uniform(-12, -3, n // 2))
    if kind == "negative cluster":
        modes[n // 2 :] = 0
    mass = 1 / (1 + modes)
    other = np.sqrt(mass)[:, None] * gaussian() * np.sqrt(mass) * top**0.5 / 10
    if kind == "non-normal":
        other = 5 * np.triu(other, 1)
    elif kind == "far mode":  # The stiffest mode, which μ₁ weakens only outside the box.
        other = np.diag((np.arange(n) == n - 1) / -3)
    else:
        other = (other + other.conj().T) * ("double" not in kind) + np.diag(mass)

    factor = np.linalg.qr(gaussian())[0] * 10 ** rng.uniform(0, 1, n)
    factor *= 10 ** (rng.uniform(-4, 4) + rng.uniform(-2, 2, (n, 1)))
    terms = np.diag(1 - mass), np.diag(top * mass), other, np.eye(n)
    *matrices, gram = (factor @ term @ factor.conj().T for term in terms)
    scale = rng.choice([1, 1, -1, 1j if IS_COMPLEX else 1]) * 10 ** rng.uniform(-8, 8)
    last = "1j*mu[1]" if IS_COMPLEX and kind == "resonant" and seed % 2 else "mu[1]"
    return matrices, (gram + gram.conj().T) / 2, [f"{scale} * {t}" for t in ("1", "-mu[0]", last)]


def beside_resonances(dense, others):
    """Points within 1e-10 of singular ones, and further off."""
    points = []
    for other in others:
        fixed = dense.matrix([0, other])
        roots = scipy.linalg.eigvals(fixed, fixed - dense.matrix([1, other]))
        roots = np.sort(roots.real[(abs(roots) < 1.5) & (abs(roots) > 1e-6)])[:4]
        points += [(root + step, other) for root in roots for step in (0, -1e-10, 1e-7, 1e-4)]
    return np.reshape(points, (-1, 2))


def check_waves(seed):
    matrices, gram, theta = draw_waves(seed)
    op = scm.AffineOperator(matrices, theta, inner_product=gram)
    dense, rng = Dense(matrices, gram, op._operator.theta), np.random.default_rng([seed, 4])
    box = scm.ParameterBox([(0.05, 1), (0, 1)])
    near = beside_resonances(dense, [0.3, 0.8])
    where = train = np.vstack([box.sample(30, seed), rng.permutation(near)[:2]])
    if rng.random() < 0.3 and op.size == 30:
        where = scm.ParameterBox([(0.05, 1), (0.3, 0.3)])
        train = where.sample(30)
    tol, proof = rng.choice([0.01, 0.1, 0.5, 0.9]), bool(rng.random() < 0.8)
    bounds = quietly(scm.certify, op, where, tol=tol, max_eigensolves=30, proof=proof)
    op.destroy()
    far = [(0.5, 3 + step) for step in (0, -1e-10, -0.05)]
    dense.assert_enclosed(bounds, np.vstack([train, near, far, 4 * box.sample(12, seed) - 1]))
    dense.assert_enclosed(bounds.history[len(bounds.history) // 2].bounds, np.vstack([train, near]))
    if bounds.converged:
        assert bounds.gap(train).max() <= tol
    return outcome(bounds, train) + " with a subspace" * bool(bounds._result.ledger.depth)


def confirm(refusal, dense, points):
    """A refused operator is singular at the point named, or not coercive, by LAPACK too."""
    assert "singular at every" in refusal or "not coercive" in refusal
    named = np.array(re.search(r"mu = [(\[]+(.*?)[)\]]", refusal)[1].split(","), float)
    mu = points[abs(points - named).sum(axis=1).argmin()]
    constant = dense.alpha if "not coercive" in refusal else dense.beta
    assert constant(mu) <= 1e-9 * abs(dense.theta(mu)) @ dense.norms


def quietly(method, *arguments, **keywords):
    """A run that may end with a part left open."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scm.SCMWarning)
        return method(*arguments, progress=False, **keywords)


def outcome(bounds, points):
    return "converged" if bounds.converged else "partial" if bounds.lower(points).any() else "zero"


def check(seed):
    """Raise if a bound is on the wrong side; otherwise say how the run ended."""
    if seed % 20 == 19:
        return check_sparse(seed)
    if seed % 5 == 2:
        return check_waves(seed)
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
        proof = bool(rng.random() < 0.8)
        bounds = quietly(method, op, where, max_eigensolves=30, proof=proof, **keywords)
    except scm.InputError as error:
        confirm(str(error), dense, np.vstack([train, box.sample(2048)]))
        return "refused"
    finally:
        op.destroy()
    solved = np.array([entry.mu for entry in bounds._result.ledger.entries])
    points = np.vstack([train, solved, 1.5 * box.sample(15, seed + 1)])
    dense.assert_enclosed(bounds, points, "alpha" if method is scm.coercive_scm else "beta")
    if bounds.converged:
        assert bounds.lower(train).min() > 0  # This is all that nnscm promises.
        assert bounds.tol is None or bounds.gap(train).max() <= bounds.tol
    return outcome(bounds, points)


def long_test(check):
    """Check the seeds that the command line names, and count how the runs ended."""
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[check(seed)] += 1
        except (AssertionError, scm.SCMError) as error:
            outcomes["FAILED"] += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(dict(outcomes))
    sys.exit(bool(outcomes["FAILED"]))


if __name__ == "__main__":
    long_test(check)
