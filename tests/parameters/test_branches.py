"""A conditional on μ gives the branch that is taken, and nothing of the other."""

import shutil

import numpy as np
import problems
import pytest
import ufl
from helpers import COMM, ROOT, Dense, constant, real_only, unit_square
from ufl import conditional, dx, grad, inner, real

import dolfinx_scm as scm
from dolfinx_scm.parameters.theta import Theta

CONTRAST = "conditional(mu[0] > 5, 0.3, 1e15)"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CONTRAST, {6: 0.3, 5: 1e15}),
        ("conditional(abs(mu[0]) > 1e-8, sin(mu[0])/mu[0], 1)", {0: 1, 2: np.sin(2) / 2}),
        ("conditional(mu[0] > 0, sqrt(mu[0]), 1)", {-1: 1, 0: 1, 4: 2}),
        ("conditional(log(mu[0]) < 1 and mu[0] > 0, 2, 3)", {-1: 3, 1: 2, 9: 3}),
        ("conditional(mu[0] <= 0 or not sqrt(mu[0]) >= 2, 1j, 3)", {-1: 1j, 1: 1j, 4: 3}),
        ("conditional(mu[0] == 0, 7, conditional(mu[0] != 2, 1/mu[0], 5))", {0: 7, 2: 5, 4: 0.25}),
        ("conditional(1 < 2, mu[0], 0) + conditional(2 < 1, 8, 1)", {3: 4}),
    ],
)
def test_values_alone_in_batches_and_in_files(text, expected, tmp_path):
    theta, points = Theta([text], 1), np.array([*expected], float)[:, None]
    values = [*expected.values()]
    assert [theta(mu)[0] for mu in points] == theta(points)[:, 0].tolist() == values
    if np.isrealobj(values):
        scm.certify(scm.AffineOperator([np.eye(2)], [text]), points).save(tmp_path / "b.npz")
        lower = scm.load(tmp_path / "b.npz").lower(points)
        assert (lower <= values).all()
        assert (lower >= 0.5 * np.array(values)).all()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("conditional(mu[0], 1, 2)", "compares two values"),
        ("conditional(mu[0] > 1, 2)", "write a branch as"),
        ("1 if mu[0] > 1 else 2", "write a branch as"),
        ("2*(mu[0] > 1)", "write a branch as"),
        ("conditional(1j*mu[0] > 1, 2, 3)", "real values only"),
        ("conditional(" + "not " * 150 + "mu[0] > 1, 2, 3)", "nested"),
        ("conditional(sqrt(mu[0]) > 1, 2, 3)", "not finite"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, reason):
    with pytest.raises(scm.InputError, match=reason):
        Theta([text], 1)(np.array([-1.0]))


def test_enclosures_hold_every_value_and_know_the_branch():
    rng, sharp = np.random.default_rng(0), 0
    values = ["mu[0]", "sqrt(mu[1])", "1/mu[0]", "1e15", "0.5", "mu[0]*mu[1]", "min(mu[1], 1e15)"]

    def test():
        return f"{rng.choice(values)} {rng.choice(['<', '<=', '>', '>=', '==', '!='])} 0.5"

    def draw(depth):
        if depth == 0:
            return rng.choice([*values, "exp(1j*mu[0])"])
        joined = rng.choice(
            [test(), f"not {test()}", f"{test()} and {test()}", f"{test()} or {test()}"]
        )
        return f"conditional({joined}, {draw(depth - 1)}, {draw(rng.integers(depth))})"

    for _ in range(150):
        try:
            theta = Theta([text := draw(2)], 1)
        except scm.InputError:
            continue
        low = rng.integers(-8, 8, (40, 2)) / 4
        half = 2.0 ** rng.integers(-12, 1, (40, 2))
        hull = theta.enclose(np.stack([low, low + 2 * half], axis=-1), np.arange(2))
        for t in np.clip(rng.uniform(-1.5, 1.5, (10, 2)), -1, 1):
            exact = theta.survey(low + half * (1 + t))[0]
            model = hull.centres + t @ hull.slopes + np.einsum("i,j,nijq->nq", t, t, hull.curves)
            assert not (np.isfinite(exact) & (abs(exact - model) > hull.errors)).any(), text
        sharp += (hull.errors < 1e-3 * abs(hull.centres)).sum()
    assert sharp > 3000


@pytest.mark.parametrize(
    ("text", "ends", "exact"),
    [
        ("conditional(mu[0] >= 5, 0.3, 1e15)", (5, 9), lambda mu: 0.3),
        ("conditional(mu[0] > 0, 1 + sqrt(mu[0]), 1)", (-1, 1), lambda mu: 1 + mu.clip(0) ** 0.5),
        ("min(mu[0], 1e30)", (1, 2), lambda mu: mu),
    ],
)
def test_a_whole_box(text, ends, exact):
    bounds = scm.certify(scm.AffineOperator([np.eye(2)], [text]), scm.ParameterBox([ends]), tol=0.1)
    points = np.linspace(*ends, 101)
    assert bounds.converged
    assert (bounds.lower(points) <= exact(points)).all()
    assert (bounds.lower(points) >= 0.9 * exact(points)).all()


def test_a_small_value_is_compared_like_a_large_one():
    points = np.array([[1.0], [2], [3], [6]])
    old = Theta(["1e15 - 999999999999999.7*step(mu[0] - 5)"], 1)(points)
    with pytest.raises(scm.InputError, match=r"at mu = \(6\)"):
        Theta([CONTRAST], 1).check_against(points, old, "the file")
    for unit in (1e-12, 1, 1e12):
        angles = np.pi * np.array([[0.0], [0.2], [0.5], [1]])
        Theta([f"cos(mu[0]/{unit})"], 1).check_against(
            unit * angles, np.sin(np.pi / 2 - angles), ""
        )


@pytest.mark.parallel
def test_a_separated_form():
    space, u, v = unit_square(3)
    mu, gram = constant(space, 1.0), problems.h1(u, v)
    weight = conditional(real(mu) > 5, 0.3, 1e15)
    weight *= conditional(real(mu) > 0, ufl.sqrt(mu / 6), 1)
    form = weight * (inner(grad(u), grad(v)) + inner(u, v)) * dx
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    bounds = scm.certify(op, [-1.0, 0.0, 6.0], tol=0.01)
    assert 0.297 < bounds.lower(6.0) <= 0.3
    assert scm.inf_sup_constant(op, -1.0) == pytest.approx(1e15)


@real_only
@pytest.mark.parametrize("big", [1e-12, 1e12, 1e15])
def test_nothing_cancels_that_does_not_in_the_form(big):
    space, _, v = unit_square(2)
    mu, x, other = (
        constant(space, [1.0, 1.0]),
        ufl.SpatialCoordinate(space.mesh),
        constant(space, big),
    )
    a, b = mu
    for weights in [
        [conditional(abs(a) > 1e-8, ufl.sin(a) / a, 1)],
        [conditional(a > 0.5, 0.3 * x[0], big * x[1]), 1e-3],
        [conditional(a > 0.5, 0.3, other), conditional(a > 0.5, other, 0) * (1 - a)],
        [conditional(a > 0, ufl.sqrt(a) * x[0] + x[1] / a, big), b],
        [1 / conditional(ufl.Or(a >= 1, ufl.Not(b < 3)), a * x[0], big)],
        [conditional(x[0] < 0.7, conditional(ufl.eq(a, 0), 2, 1 / a), big)],
        [conditional(a > 0.5, 0.3, big) * x[0], conditional(a > 0.5, big, 0.3) * x[1] * (a - 1)],
        [big * (1 - a) + 0.3 * a],
        [big * (1 + a) + 0.3],
        [(1 - a) + b / big],
        [big * (1 - a), 0.3 * a, 0.1],
    ]:
        forms, theta = scm.separate(sum(w * v * dx for w in weights), mu)
        for point in ([1.0, 0.7], [0.0, 2.0], [-1.0, 0.7]):
            values = {mu: point, other: big, v: 1.0}
            parts = [sum(i.integrand()((0.6, 0.3), values) for i in f.integrals()) for f in forms]
            exact = sum(ufl.as_ufl(w)((0.6, 0.3), values) for w in weights)
            found = Theta(theta, len(theta))(np.array(point)) @ parts
            assert found == pytest.approx(exact, rel=1e-12, abs=0), (theta, point)


def switched():
    space, u, v = unit_square(3)
    mu, x = constant(space, 1.0), ufl.SpatialCoordinate(space.mesh)
    mass = conditional(real(mu) > 5, mu * x[0] ** 4, 2) * inner(u, v)
    return (inner(grad(u), grad(v)) + mass) * dx, mu, problems.h1(u, v)


def spoil(term):
    """As a fault in `separate` would leave it."""
    term.integrals()[0].metadata()["quadrature_degree"] = 1
    term._signature = term._hash = None


@pytest.mark.parallel
@pytest.mark.parametrize("start", [0, 1e-12, 1, 1e12])
def test_the_terms_are_checked_on_both_sides(start):
    form, mu, gram = switched()
    mu.value = start
    for side in ("mu[0], 0)", "0, 1)"):
        forms, theta = scm.separate(form, mu)
        spoil(*(x for x, text in zip(forms, theta, strict=True) if text.endswith(side)))
        with pytest.raises(scm.InputError, match="differ from the whole form"):
            scm.assemble_operator(forms, theta, inner_product=gram)
    assert mu.value == start


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("field", "term"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-12), (1e-12, 1e-12)]
)
def test_the_check_sees_a_field_or_a_term_in_any_units(field, term):
    space, u, v = unit_square(2, ("Lagrange", 1, (2,)))
    mu, x = constant(space, 1.0), ufl.SpatialCoordinate(space.mesh)
    unit, small = constant(space, field**2), constant(space, term)
    gram = (inner(u[0], v[0]) + unit * inner(u[1], v[1])) * dx
    form = gram + mu * small * unit * x[0] ** 4 * inner(u[1], v[1]) * dx
    scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    forms, theta = scm.separate(form, mu)
    spoil(forms[1])
    with pytest.raises(scm.InputError, match="differ from the whole form"):
        scm.assemble_operator(forms, theta, inner_product=gram)


@real_only
def test_a_checkpoint_whose_theta_has_steps_continues(folder):
    """The file has two eigenproblems of a run on these points, in format version 2."""
    if COMM.rank == 0:
        shutil.copy(ROOT / "tests" / "data" / "checkpoint-conditional-v2.npz", folder / "run.npz")
    form, mu, gram = switched()
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    train = np.linspace(1, 9, 9)
    assert any("step(" in x for x in scm.load(folder / "run.npz")._result.theta.expressions)
    bounds = scm.certify(op, train, tol=0.1, checkpoint=folder / "run.npz")
    assert bounds.converged
    Dense.of(op).assert_enclosed(bounds, train)


@real_only
def test_a_checkpoint_whose_theta_lost_a_branch_is_refused(folder):
    space, u, v = unit_square(3)
    mu, gram = constant(space, 1.0), problems.h1(u, v)
    old = ["1e15 - 999999999999999.6*step(mu[0] - 5)"]
    op, path = scm.assemble_operator([gram], old, inner_product=gram), folder / "run.npz"
    scm.certify(op, [1.0, 6.0], checkpoint=path)
    form = conditional(mu > 5, 0.3, 1e15) * (inner(grad(u), grad(v)) + inner(u, v)) * dx
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    with pytest.raises(scm.InputError, match="theta differs"):
        scm.certify(op, [1.0, 6.0], checkpoint=path)
