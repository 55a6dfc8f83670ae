"""Many terms and parameters work, and past each stated limit comes a quick refusal."""

import re

import numpy as np
import problems
import pytest
import ufl
from helpers import ROOT, constant, run, unit_square

import dolfinx_scm as scm
from dolfinx_scm.certificates.subspace import projection
from dolfinx_scm.parameters import expressions
from dolfinx_scm.parameters.theta import Theta
from dolfinx_scm.support import limits


def test_refusals_under_a_cap_on_memory_and_time():
    script = """
import resource
import numpy as np
import dolfinx_scm as scm
from dolfinx_scm import rb
one, box = np.eye(1), scm.ParameterBox([(0.1, 1)] * 9)
op, wide = scm.AffineOperator([one], ["mu[0]"]), scm.AffineOperator([one] * 1025, ["1"] * 1025)
some = scm.AffineOperator([one] * 600, ["mu[0]"] * 600)
used = 4096 * int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 10
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for call in [
    lambda: box.grid(10),
    lambda: scm.ParameterBox([(0, 1)] * 5000).grid(10),
    lambda: box.sample(10**12),
    lambda: box.sample(10**8),
    lambda: scm.ParameterBox([(0, 1)] * 10_001),
    lambda: scm.certify(op, np.ones((2, 10_001))),
    lambda: scm.certify(op, np.broadcast_to(1.0, (10**10, 1))),
    lambda: scm.certify(some, np.ones(2 * 10**6)),
    lambda: scm.AffineOperator([one] * 10_001, ["1"] * 10_001),
    lambda: rb.assemble_functional(op, [one] * 10_001, ["1"] * 10_001),
    lambda: scm.certify(wide, [1.0]),
]:
    try:
        call()
    except scm.InputError as error:
        print(error)
"""
    lines = run(1, "-c", script, timeout=60).splitlines()
    assert len(lines) == 11
    assert all(re.search(r"(limit is|not fit in memory).*(Take|take|truncate)", x) for x in lines)


def test_the_manual_states_the_limits():
    table = (ROOT / "docs" / "reference" / "limits.md").read_text()
    stated = [limits.MAX_PARAMETERS, limits.MAX_TERMS, limits.MAX_REAL_TERMS, limits.MAX_NUMBERS]
    stated += [projection.MAX_WIDTH, projection.MAX_IMAGES, expressions.MAX_CHAIN]
    assert all(f"{number:,}" in table for number in [*stated, expressions.MAX_LENGTH])


def test_a_small_grid_in_many_parameters():
    grid = scm.ParameterBox([(0, 1)] * 70).grid(2, *[1] * 68, 3)
    assert grid[:, [0, -1]].tolist() == [[x, y] for x in (0, 1) for y in (0, 0.5, 1)]
    assert not grid[:, 1:-1].any()


def test_long_chains_and_deep_nests():
    mu = np.random.default_rng(0).uniform(0.9, 1.1, 1000)
    names = [f"mu[{i}]" for i in range(1000)]
    chains = Theta([" - ".join(names), "/".join(names)], 2)
    assert chains(mu) == pytest.approx([mu[0] - mu[1:].sum(), mu[0] / mu[1:].prod()])
    assert Theta(["abs(" * 100 + "mu[0]" + ")" * 100], 1)(mu) == mu[0]
    for text in ("abs(" * 101 + "mu[0]" + ")" * 101, "+".join([*names, "1"])):
        with pytest.raises(scm.InputError, match="deeper than 100 levels, or chains over 1000"):
            Theta([text], 1)


@pytest.mark.parametrize("count", [101, 1100])
def test_a_flat_sum_from_separate(count):
    space, u, v = unit_square(1)
    mu, mass = constant(space, np.ones(count)), ufl.inner(u, v) * ufl.dx
    _, theta = scm.separate(sum(mu[i] for i in range(count)) * mass, mu)
    assert Theta(theta, 1)(np.arange(count)) == count * (count - 1) / 2


def test_two_hundred_terms_from_separate():
    space, u, v = unit_square(1)
    mu, x = constant(space, np.ones(200)), ufl.SpatialCoordinate(space.mesh)
    field = 1 + sum(mu[i] * ufl.sin((i + 1) * x[0]) for i in range(200))
    _, theta = scm.separate(field * ufl.inner(u, v) * ufl.dx, mu)
    assert theta == ["1", *(f"mu[{i}]" for i in range(200))]


@pytest.mark.parametrize("as_matrices", [False, True])
def test_thirty_blocks(as_matrices):
    problem = problems.thermal_block(30, blocks=(6, 5))
    op, theta = problem.op, [f"mu[{q}]" for q in range(30)]
    if as_matrices:
        op = scm.AffineOperator(op.matrices, theta, inner_product=op.inner_product)
    bounds, fresh = scm.certify(op, problem.train), problem.box.sample(500, seed=1)
    assert bounds.converged
    assert bounds.num_eigensolves <= (70 if as_matrices else 35)
    assert (bounds.lower(fresh) <= fresh.min(axis=1)).all()
    assert (bounds.lower(fresh) >= 0.5 * fresh.min(axis=1)).all()


def test_squared_scm_warns_before_a_slow_run():
    problem = problems.thermal_block(6)
    with pytest.warns(scm.SCMWarning, match="certify gives"):
        scm.squared_scm(problem.op, problem.train, max_eigensolves=1)
