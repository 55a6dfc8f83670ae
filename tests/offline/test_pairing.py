"""Signs and swaps of fields: that `certify` finds them, and leaves alone those that change β."""

import numpy as np
import problems
import pytest
import saddles
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, Dense, certificate_of, constant
from ufl import dx, grad, inner

import dolfinx_scm as scm

BOX = scm.ParameterBox([(0.5, 3.0), (0.0, 1.0)])
THETA, TRAIN = ["1", "mu[0]", "mu[1]"], BOX.sample(60)
FRESH = np.vstack([BOX.sample(20, 1), 4 * BOX.sample(20, 2) - [6, 2]])


def pairing_of(bounds):
    found = bounds._record.pairing
    return found and (found.tests.tolist(), found.signs.tolist())


class Scrambled:
    """Three fields of one size, on which these `tests` and `signs` give a coercive operator."""

    def __init__(self, seed, tests=(2, 1, 0), signs=(1, -1, 1), size=7):
        self.random, self.size = np.random.default_rng(seed), size
        norm = self.definite()
        self.gram = scipy.linalg.block_diag(norm, norm, norm)
        own = [scipy.linalg.block_diag(*(self.definite() for _ in tests)) for _ in range(2)]
        coupling = 0.05 * self.normal(3 * size)
        turn = np.kron(np.diag(signs) @ np.eye(3)[list(tests)], np.eye(size))
        self.terms = [turn.T @ x for x in (*own, coupling)]
        self.fields = np.repeat(np.arange(3), size)

    def normal(self, size):
        real, imaginary = self.random.standard_normal((2, size, size))
        return real + 1j * imaginary if IS_COMPLEX else real

    def definite(self):
        root = self.normal(self.size)
        return np.eye(self.size) + root @ root.conj().T / (4 * self.size)

    def rearrange(self, change):
        """A change of basis, which keeps β."""
        self.gram, *self.terms = (change.T @ x @ change for x in (self.gram, *self.terms))

    def operator(self, **keywords):
        keywords = {"fields": self.fields, **keywords}
        return scm.AffineOperator(self.terms, THETA, inner_product=self.gram, **keywords)


def certified(op, where=TRAIN, **keywords):
    bounds = scm.certify(op, where, **keywords)
    assert bounds.converged
    Dense.of(op).assert_enclosed(bounds, FRESH)
    return bounds


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.parallel), 3])
def test_any_order_signs_and_units(seed):
    random = np.random.default_rng([seed, 1])
    tests, signs = random.permutation(3).tolist(), [-1, *random.choice([-1, 1], 2).tolist()]
    case = Scrambled(seed, tests, signs)
    case.rearrange(np.diag(10.0 ** random.uniform(-9, 9, 3)[case.fields]))
    if seed % 2:  # The fields take turns, as in a mixed element.
        order = np.arange(3 * case.size).reshape(3, -1).T.ravel()
        case.rearrange(np.eye(len(order))[:, order])
        case.fields = case.fields[order]
    bounds = certified(case.operator(), BOX if seed == 0 else TRAIN)
    assert pairing_of(bounds) == (tests, signs)
    assert bounds.num_eigensolves <= 12


@pytest.mark.parametrize("amount", [1e-9, 0.3])
@pytest.mark.parametrize("flaw", ["differs", "differs in a sign", "couples"])
def test_a_norm_that_the_pairing_would_change(flaw, amount):
    case = Scrambled(7)
    first, second = np.array([0, 1] if flaw != "couples" else [0, case.size])
    if flaw == "differs in a sign":  # The moduli of its entries do not show that.
        for start in range(0, 3 * case.size, case.size):
            case.gram[start, start + 1] = case.gram[start + 1, start] = amount * (-1) ** (start > 0)
    else:
        case.gram[[first, second], [second, first]] += amount
    # Any units could hide a small entry.
    case.rearrange(np.diag(np.array([1e-7, 1.0, 1e7])[case.fields]))
    assert pairing_of(certified(case.operator(), TRAIN[:4])) is None


def test_a_norm_may_couple_fields_that_keep_their_relative_sign():
    case = Scrambled(8, (0, 1, 2), (1, -1, 1))
    case.gram[[0, -1], [-1, 0]] = 0.3
    assert pairing_of(certified(case.operator())) == ([0, 1, 2], [1, -1, 1])


@pytest.mark.parametrize(("fixed", "is_paired"), [([0, 14], True), ([0, 15], False), ([0], False)])
def test_swapped_fields_need_the_same_constraints(fixed, is_paired):
    case = Scrambled(9)
    op = case.operator(constrained_dofs=fixed)
    assert bool(pairing_of(certified(op, TRAIN[:8]))) == is_paired


@pytest.mark.parametrize("is_kept", [pytest.param(True, marks=pytest.mark.parallel), False])
def test_null_spaces(is_kept):
    """A null vector within one field keeps its line under signs; one across two does not."""
    case = Scrambled(10, (0, 1, 2), (1, -1, 1))
    null = 1.0 * (case.fields == 1) + (not is_kept) * (case.fields == 0)
    away = np.eye(len(null)) - np.outer(null, null) / (null @ null)
    case.terms = [away @ x @ away for x in case.terms]
    op = case.operator(nullspace=[null])
    bounds = scm.certify(op, TRAIN)
    assert bounds.converged
    assert bool(pairing_of(bounds)) == is_kept
    dense = Dense.of(op)
    truth = [scipy.linalg.svdvals(dense.matrix(mu))[-2] for mu in FRESH]
    assert (bounds.lower(FRESH) <= truth).all()
    assert (truth <= bounds.upper(FRESH)).all()


def test_a_negated_form_costs_what_the_form_does():
    case = Scrambled(11, (0, 1, 2), (1, 1, 1))
    plain = certified(case.operator(fields=None))
    case.terms = [-x for x in case.terms]
    negated = certified(case.operator(fields=None))
    assert (pairing_of(plain), pairing_of(negated)) == (None, ([0], [-1]))
    assert negated.num_eigensolves == plain.num_eigensolves


@pytest.mark.parametrize(("weight", "is_paired"), [(1e-3, False), (1.0, True)])
def test_a_sign_pays_only_where_the_second_block_is_not_tiny(weight, is_paired):
    case = Scrambled(12, (0, 1, 2), (1, 1, -1))
    last = case.fields == 2
    case.terms = [np.where(np.outer(last, last), weight * x, x) for x in case.terms]
    case.terms[0] += np.kron([[0, 0, 1], [0, 0, 0], [1, 0, 0]], np.eye(case.size))
    assert bool(pairing_of(certified(case.operator(), TRAIN[:4]))) == is_paired


def test_who_does_not_pair():
    case = Scrambled(13, (0, 1, 2), (1, -1, 1))
    case.terms[2] = case.terms[2] + case.terms[2].conj().T
    op = case.operator()
    assert pairing_of(scm.cnnscm(op, TRAIN[:5])) is None
    with pytest.raises(scm.InputError, match="coercive"):
        scm.coercive_scm(op, TRAIN)
    if not IS_COMPLEX:  # The paired matrix would not be symmetric.
        assert pairing_of(certified(op, petsc_options={"pc_type": "cholesky"})) is None


@pytest.mark.parallel
def test_checkpoints_and_reduced_models(folder):
    case, path = Scrambled(14), folder / "run.npz"
    op = case.operator()
    scm.certify(op, TRAIN, checkpoint=path, max_eigensolves=3)
    # These labels allow the same pairing, and yet lead to another operator.
    other = case.fields.copy()
    other[other == 0], other[case.fields == 1] = 1, 0
    for fields in (None, other):
        with pytest.raises(scm.InputError, match="other fields"):
            scm.certify(case.operator(fields=fields), TRAIN, checkpoint=path)
    bounds = certified(op, checkpoint=path)
    assert bounds.num_eigensolves == certified(op).num_eigensolves
    loaded = scm.load(path)
    assert pairing_of(loaded) == ([2, 1, 0], [1, -1, 1])

    load = np.arange(len(other), dtype=float)
    model = scm.rb.greedy(
        op, scm.rb.assemble_functional(op, [load], ["1"]), loaded, TRAIN, tol=1e-6
    )
    assert model.converged


def test_an_unpaired_checkpoint_continues_unpaired(folder):
    case, path = Scrambled(15), folder / "run.npz"
    scm.certify(case.operator(fields=None), TRAIN, checkpoint=path, max_eigensolves=3)
    assert pairing_of(certified(case.operator(), checkpoint=path)) is None


def test_optimal_control():
    problem = saddles.control(4)
    bounds = scm.certify(problem.op, problem.train[:200])
    assert bounds.converged
    assert pairing_of(bounds) == ([2, 1, 0], [1, 1, 1])
    assert bounds.num_eigensolves <= 45
    Dense.of(problem.op).assert_enclosed(bounds, problem.box.sample(40, 1))


@pytest.mark.parametrize("layout", [pytest.param("mixed", marks=pytest.mark.parallel), "blocks"])
def test_the_pointwise_floor_reads_swapped_fields_in_their_own_units(layout):
    domain = mesh.create_unit_square(COMM, 4, 4)
    if layout == "mixed":
        space = first = saddles.mixed_space(domain, *[("Lagrange", 1)] * 2)
    else:
        first = fem.functionspace(domain, ("Lagrange", 1))
        space = ufl.MixedFunctionSpace(first, first.clone())
    (y, p), (z, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    unit = constant(first, 3e-7)
    p, q = unit * p, unit * q
    forms = []
    for k in range(7):  # The mass, and each field's stiffness on three strips.
        c = fem.Function(fem.functionspace(domain, ("DG", 0, (3,))))
        c.interpolate(
            lambda x, k=k: np.outer(np.eye(3)[(k + 2) // 3], (k == 0) | (x[0] // 0.34 == k % 3))
        )
        stiffness = c[1] * inner(grad(y), grad(q)) - c[2] * inner(grad(p), grad(z))
        forms.append((c[0] * (inner(y, q) - inner(p, z)) + stiffness) * dx)
    norm = problems.h1(y, z) + problems.h1(p, q)
    op = scm.assemble_operator(forms, [f"mu[{k}]" for k in range(7)], inner_product=norm)
    box = scm.ParameterBox([(0.1, 10.0)] * 7)
    bounds = scm.certify(op, box.sample(100))
    assert bounds.converged
    assert pairing_of(bounds) == ([1, 0], [1, -1])
    assert certificate_of(bounds, "pointwise").integrands.read.all()
    # The integrands alone show the least coefficient, which is a lower bound on β.
    fresh = box.sample(30, 1)
    assert (bounds.lower(fresh) >= 0.999 * fresh.min(axis=1)).all()
    Dense.of(op).assert_enclosed(bounds, fresh)
