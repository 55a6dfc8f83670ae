"""The θ language: its values, its refusals, and its enclosures on boxes."""

import cmath
import math

import numpy as np
import pytest

import dolfinx_scm as scm
from dolfinx_scm.parameters import expressions
from dolfinx_scm.parameters.theta import Theta

UNARY = sorted(set(expressions._FUNCTIONS) - expressions._TWO_ARGUMENTS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-mu[0]**2 + 1/mu[1]", -0.09 + 0.5),
        (" 2*pi*cos(mu[0]) ", 2 * math.pi * math.cos(0.3)),
        ("exp(1j*mu[1]) / (1 + 2j)", cmath.exp(2j) / (1 + 2j)),
        ("sqrt(-(mu[1] + 0j))", 1j * math.sqrt(2)),
        ("max(mu[0], 1) + min(mu[0], 1) + step(mu[0]) + sign(-mu[0])", 1.3),
        ("arctan(mu[0]) + atan2(mu[0], mu[1])", math.atan(0.3) + math.atan2(0.3, 2)),
        ("erf(mu[0]) * ln(mu[1])", math.erf(0.3) * math.log(2)),
        ("1/2", 0.5),
    ],
)
def test_values(text, expected):
    theta = Theta([text], 1)
    assert theta(np.array([0.3, 2.0]))[0] == pytest.approx(expected, rel=1e-14)
    np.testing.assert_allclose(theta(np.array([[0.3, 2.0]] * 3)), [[expected]] * 3, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("open('x')", "not one of"),
        ("mu.shape", "not allowed"),
        ("mu", "not allowed"),
        ("mu[-1]", "not allowed"),
        ("mu[True]", "index"),
        ("mu[100000]", "index"),
        ("[x for x in mu]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("'a' * 9", "not allowed"),
        ("mu[0]^2", r"\*\*"),
        ("9**9**9", "power"),
        ("mu[0]**101", "power"),
        ("1/0", "not finite"),
        ("1" + "0" * 400, "too large"),
        ("sin(1, 2)", "1 argument"),
        ("max(1j*mu[0], 1)", "real arguments"),
        ("-" * 5000 + "1", "nested"),
        ("sin(" * 150 + "1" + ")" * 150, "nested"),
        ("1+" * 50_000 + "1", "longer"),
        ("", "syntax"),
        ("1\0", "null"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_refusals_name_the_reason(text, reason):
    with pytest.raises(scm.InputError, match=reason):
        Theta([text], 1)


def test_fuzzed_text_is_parsed_or_refused():
    tokens = [*"()[]+-*/,.:'\\ \n0129ej_=<", "**", "mu", "mu[0]", "pi", "sin(", "max(", "if", "μ"]
    rng = np.random.default_rng(0)
    accepted = 0
    for _ in range(20_000):
        text = "".join(rng.choice(tokens, rng.integers(1, 7)))
        try:
            value = Theta([text], 1)(np.array([0.7]))[0]
        except scm.InputError:
            continue
        accepted += 1
        names = {"mu": [0.7], "pi": math.pi, "sin": cmath.sin, "max": max}
        assert value == pytest.approx(eval(text.strip(), names)), text
    assert accepted > 300


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice(["mu[0]", "mu[1]", "mu[0]", "mu[1]", "0.3", "2", "1j", "(1+0j)"])
    left, right = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    return rng.choice(
        [
            f"{rng.choice(UNARY)}({left})",
            f"{rng.choice(UNARY)}({left})",
            f"({left} {rng.choice(['+', '-', '*', '/'])} {right})",
            f"({left} {rng.choice(['+', '-', '*', '/', '**'])} {right})",
            f"({left})**{rng.choice([0, 1, 2, 3, 7, -1, -2, 0.5, 1.5, -0.5])}",
            f"{rng.choice(['min', 'max', 'atan2'])}({left}, -{right})",
        ]
    )


def bernstein(net, t):
    """Convex weights of the net's points."""
    weights = np.ones((*t.shape[:-1], len(net)))
    for places, x in zip(net.T, np.moveaxis(t[..., None, :], -1, 0), strict=True):
        ends = (1 + places * x) / 2
        weights *= np.where(places == 0, (1 - x**2) / 2, ends**2) if 0 in places else ends
    return weights


@pytest.mark.parametrize("seed", range(4))
def test_enclosures_hold_every_value(seed):
    rng = np.random.default_rng(seed)
    finite = 0
    for _ in range(500):
        text = str(random_expression(rng, rng.integers(1, 5)))
        try:
            theta = Theta([text], 1)
        except scm.InputError:
            continue
        middle, half = rng.uniform(-3, 3, (40, 2)), 10 ** rng.uniform(-6, 0.5, (40, 2))
        cells = np.stack([middle - half, middle + half], axis=-1)
        hull = theta.enclose(cells, np.arange(2))
        error = hull.errors[:, 0]
        t = np.clip(rng.uniform(-1.5, 1.5, (50, 40, 2)), -1, 1)
        with np.errstate(all="ignore"):
            values = expressions.parse(text).evaluate(np.moveaxis(middle + half * t, -1, 0))
            miss = abs(values - (bernstein(hull.net(), t) * hull.vertices()[..., 0]).sum(axis=-1))
        assert not (np.isfinite(miss) & (miss > error)).any(), text
        finite += np.isfinite(error).sum()
    assert finite > 8000


@pytest.mark.parametrize(
    "text", [f"{name}(mu[0] + {0.9 if name == 'acosh' else 0})" for name in UNARY]
    + ["1/mu[0]", "mu[0]**mu[0]", "exp(1j*mu[0])", "sqrt(mu[0] - 2 + 0j)", "abs(1j + mu[0])"]
)  # fmt: skip
def test_the_error_shrinks_with_the_square_or_the_cube_of_the_cell(text):
    cells = np.array([[[0.5 - h, 0.5 + h]] for h in (1e-2, 1e-4)])
    wide, narrow = Theta([text], 1).enclose(cells, np.arange(1)).errors[:, 0]
    is_common = text.startswith(("1/", "mu", "exp", "sqrt", "log", "sin", "cos"))
    assert narrow <= (2e-6 if is_common else 2e-4) * wide + 1e-13 < 1e-6


def test_a_root_is_enclosed_up_to_zero_and_a_pole_is_not():
    theta = Theta(["sqrt(mu[0])", "1/mu[0]"], 2)
    (error,) = theta.enclose(np.array([[[0.0, 1e-4]]]), np.arange(1)).errors
    assert error[0] < 1e-2
    assert error[1] == np.inf


@pytest.mark.parametrize("order", [0, 1, 3, 0.5, -1.3])
@pytest.mark.parametrize("kind", "JYIK")
def test_bessel_functions_are_enclosed(kind, order):
    rng, text = np.random.default_rng(0), f"bessel_{kind}({order}, mu[0])"
    middle, half = rng.uniform(-3, 25, 300), 10 ** rng.uniform(-7, 0.3, 300)
    hull = Theta([text], 1).enclose(
        np.column_stack([middle - half, middle + half])[:, None], np.arange(1)
    )
    t = np.clip(rng.uniform(-1.5, 1.5, (30, 300, 1)), -1, 1)
    values = expressions.parse(text).evaluate([middle + half * t[..., 0]])
    miss = abs(values - (bernstein(hull.net(), t) * hull.vertices()[..., 0]).sum(axis=-1))
    assert not (np.isfinite(miss) & (miss > hull.errors[:, 0])).any()
    assert np.isfinite(hull.errors[middle > half]).all()
