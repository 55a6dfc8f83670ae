"""The error bound of each field, against that field's true error by dense solves."""

import pickle

import numpy as np
import pytest
import saddles
import scipy.linalg
import ufl
from frozen_values import DATA, unpickled
from helpers import COMM, IS_COMPLEX, gathered

import dolfinx_scm as scm
from dolfinx_scm import rb

BOX = scm.ParameterBox([(1.0, 2.0), (0.0, 0.4)])
TRAIN = BOX.sample(12)
FIELDS = np.repeat([0, 1], [20, 8])


class Saddle:
    """A random saddle point with a weak constraint. `units` scale the fields, and X with them."""

    def __init__(self, units=(1.0, 1.0), null=False, coupling=0.0, **keywords):
        random = np.random.default_rng(0)
        self.terms = np.zeros((3, 28, 28), complex)
        b = random.normal(size=(2, 8, 20)) + IS_COMPLEX * 1j * random.normal(size=(2, 8, 20))
        self.terms[0, :20, :20] = np.diag(np.linspace(1, 2, 20))
        self.terms[1:, 20:, :20] = 0.02 * (b - null * b.mean(axis=1, keepdims=True))
        self.terms[1:] += self.terms[1:].conj().swapaxes(1, 2)
        self.terms = self.terms if IS_COMPLEX else self.terms.real
        self.load = random.normal(size=28)
        self.scales = np.array(units)[FIELDS]
        self.load[20:] = 0.01 * (self.load[20:] - self.load[20:].mean())
        gram = np.eye(28)
        gram[0, -1] = gram[-1, 0] = coupling
        *terms, self.gram = np.array([*self.terms, gram]) * np.outer(self.scales, self.scales)
        keywords = {"fields": FIELDS, "nullspace": [1.0 * FIELDS] if null else None, **keywords}
        self.op = scm.AffineOperator(
            terms, ["mu[0]", "1", "mu[1]"], inner_product=self.gram, **keywords
        )
        self.rhs = rb.assemble_functional(self.op, [self.load * self.scales], ["1"])

    def model(self, bounds=None, **keywords):
        bounds = bounds or scm.certify(self.op, TRAIN)
        return rb.greedy(self.op, self.rhs, bounds, TRAIN, tol=0.05, relative=True, **keywords)

    def check(self, model, fields=FIELDS):
        """The bounds of both fields at some new points, as shares of the whole bound."""
        points = BOX.sample(10, seed=1)
        limits = np.column_stack([model.error_bound(points, field) for field in (0, 1)])
        for mu, limit in zip(points, limits, strict=True):
            truth = scipy.linalg.lstsq(
                np.tensordot([mu[0], 1, mu[1]], self.terms, 1), self.load, 1e-12
            )[0]
            found = np.hstack(COMM.allgather(model.reconstruct(mu).array.copy()))
            error = truth - found * self.scales
            for field in (0, 1):
                alone = model.error_bound(mu, field=field)
                assert np.linalg.norm(error[fields == field]) <= min(limit[field], alone)
                assert alone == pytest.approx(limit[field], rel=1e-6)
        return limits / model.error_bound(points)[:, None]


@pytest.fixture(scope="module")
def plain():
    case = Saddle()
    case.bounds = scm.certify(case.op, TRAIN)
    return case, case.model(case.bounds)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "keywords",
    [{}, {"units": (1e-9, 1e8)}, {"null": True}, {"fields": 1 - FIELDS}],
    ids=["plain", "units", "null", "swapped"],
)
def test_each_fields_error_is_below_its_bound(keywords):
    case = Saddle(**keywords)
    fields = keywords.get("fields", FIELDS)
    shares = case.check(case.model(), fields)
    assert shares.max() <= 1
    assert shares[:, fields[0]].max() < 0.3


def test_a_basis_from_elsewhere_and_an_adjoint(plain):
    case, model = plain
    snapshots = [model.reconstruct(mu) for mu in TRAIN[:3]]
    assert case.check(rb.project(case.op, case.rhs, case.bounds, snapshots))[:, 0].max() < 0.3
    ell = np.arange(28.0)
    model = case.model(case.bounds, output=rb.assemble_functional(case.op, [ell], ["1"]), dual=True)
    truth = ell @ np.linalg.solve(np.tensordot([1.5, 1, 0.2], case.terms, 1), case.load)
    limit = model.output_error_bound([1.5, 0.2])
    assert abs(model.output([1.5, 0.2]) - truth) <= limit < 1e-3 * abs(truth)


@pytest.mark.parallel
def test_without_gains_a_field_has_the_whole_bound(plain):
    case, _ = plain
    assert (case.check(case.model(lambda mu: 1e-4)) == 1).all()
    swapped = Saddle(fields=1 - FIELDS)  # The bounds fit its matrices, but not its numbering.
    assert (swapped.check(swapped.model(case.bounds), 1 - FIELDS) == 1).all()
    two = Saddle(test_inner_product=np.diag(np.linspace(1, 2, 28)))
    assert (two.check(two.model(lambda mu: 1e-4)) == 1).all()


def test_files_and_pickles_keep_the_fields(plain, tmp_path):
    _, model = plain
    model.save(tmp_path / "model.npz")
    for copy in (rb.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.error_bound(TRAIN, 0), model.error_bound(TRAIN, 0), 1e-9)
    old = unpickled(DATA / "reduced-model-v1.pickle")
    old.save(tmp_path / "old.npz")
    for copy in (old, rb.load(tmp_path / "old.npz")):
        with pytest.raises(scm.InputError, match="knows no fields"):
            copy.error_bound(2.0, field=0)


@pytest.mark.parallel
def test_a_field_that_has_no_bound_is_refused(plain):
    for field in (2, -1, 0.0, True, "u", [0]):
        with pytest.raises(scm.InputError, match="an integer from 0 to 1"):
            plain[1].error_bound(TRAIN, field=field)
    with pytest.raises(scm.InputError, match="no mixed element"):
        Saddle(fields=None).model(lambda mu: 1e-4).error_bound(TRAIN, field=1)
    with pytest.raises(scm.InputError, match="couples field 1 with another"):
        Saddle(coupling=0.5).model(lambda mu: 1e-4).error_bound(TRAIN, field=1)


def test_the_velocity_in_a_tee_has_a_sharper_bound():
    case = saddles.tee(1)
    op = case.op
    points = case.train[:12]
    (v, _) = ufl.TestFunctions(case.space)
    rhs = rb.assemble_functional(op, [ufl.inner(1, v[0]) * ufl.dx], ["1"])
    bounds = scm.certify(op, points)
    with pytest.warns(scm.SCMWarning, match="max_size"):
        model = rb.greedy(op, rhs, bounds, points, tol=1e-6, max_size=4)
    terms = np.array([*map(gathered, op.matrices)])
    gram = gathered(op.inner_product)
    operator = op._operator
    load = rhs._functional.on_test[0, operator.space.free]
    for mu in points:
        truth = np.linalg.solve(np.tensordot(operator.theta(mu), terms, 1), load)
        error = truth - model.reconstruct(mu).x.array[operator.space.free]
        for field in (0, 1):
            part = error * (operator.fields == field)
            assert abs(np.vdot(part, gram @ part)) ** 0.5 <= model.error_bound(mu, field)
    assert np.median(model.error_bound(points, 0) / model.error_bound(points)) < 0.2


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_one_block_of_a_saddle_point_has_no_model(shape):
    op = scm.AffineOperator([np.eye(*shape)], ["mu[0]"])
    rhs = rb.assemble_functional(op, [np.ones(shape[0])], ["1"])
    with pytest.raises(scm.InputError, match="as many equations as unknowns"):
        rb.greedy(op, rhs, lambda mu: 1.0, [1.0], tol=1)
