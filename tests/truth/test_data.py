"""Data as it comes: constrained rows, single precision, loads from files, and tables."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from helpers import COMM, Dense

import dolfinx_scm as scm
from dolfinx_scm import rb

pytestmark = pytest.mark.three_ranks


@pytest.mark.parallel
def test_a_periodic_problem_with_a_unit_row_for_the_slave():
    shift = np.roll(np.eye(20), 1, axis=1)
    stiffness, mass = (
        20 * (2 * np.eye(20) - shift - shift.T),
        (4 * np.eye(20) + shift + shift.T) / 120,
    )
    k, m, x = (scipy.linalg.block_diag(a, 1) for a in (stiffness, mass, stiffness + mass))
    op = scm.AffineOperator([k, m], ["1", "-mu[0]"], inner_product=x, constrained_dofs=[20])
    assert scm.inf_sup_constant(op, 1.0) == pytest.approx(0.95098540)


@pytest.mark.parallel
def test_single_precision():
    rng = np.random.default_rng(0)
    root, a = rng.normal(size=(2, 30, 30))
    weights, exact = rng.uniform(1, 2, 30), root + 12 * np.eye(30)
    single = exact.astype(np.float32)
    gram = single * weights.astype(np.float32) @ single.T
    assert (gram != gram.T).any()
    op = scm.AffineOperator(
        [scipy.sparse.csr_matrix(a, dtype=np.float32)], ["1"], inner_product=gram
    )
    truth = Dense([a], exact * weights @ exact.T, lambda mu: [1]).beta(0)
    assert scm.inf_sup_constant(op, np.float32(0)) == pytest.approx(truth, rel=1e-4)

    space = fem.functionspace(mesh.create_unit_square(COMM, 2, 2, dtype=np.float32), ("P", 1))
    mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
    with pytest.raises(scm.InputError, match="single precision"):
        scm.assemble_operator([mass], ["1"], inner_product=mass)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # SciPy's move to sparse arrays.
def test_loads_from_files(tmp_path):
    load = np.arange(4.0)
    scipy.io.savemat(
        tmp_path / "f.mat", {"row": load, "column": scipy.sparse.csc_matrix(load[:, None])}
    )
    scipy.io.mmwrite(tmp_path / "dense.mtx", load[:, None])
    scipy.io.mmwrite(tmp_path / "sparse.mtx", scipy.sparse.coo_matrix(load[None]))
    read = scipy.io.loadmat(tmp_path / "f.mat")
    loads = [read["row"], read["column"], *(scipy.io.mmread(x) for x in tmp_path.glob("*.mtx"))]
    op = scm.AffineOperator([np.eye(4)], ["mu[0]"])
    for given in loads:
        model = rb.greedy(
            op, rb.assemble_functional(op, [given], ["1"]), lambda mu: mu[0], [2.0], tol=1e-9
        )
        np.testing.assert_allclose(model.reconstruct(2.0).array, load / 2, atol=1e-15)
    with pytest.raises(scm.InputError, match="does not fit"):
        rb.assemble_functional(op, [load.reshape(2, 2)], ["1"])


def test_tables():
    pd = pytest.importorskip("pandas")
    op = scm.AffineOperator([np.eye(2), np.diag([1.0, 3.0])], ["mu[0]", "mu[1]**2"])
    columns = {"z": [1, 2, 3], "a": [0.5, 0.25, 2.0]}
    plain, frame = np.column_stack([*columns.values()]), pd.DataFrame(columns).convert_dtypes()
    records = np.array([*map(tuple, plain)], [("z", "i4"), ("a", "f4")])
    expected = scm.certify(op, plain).lower(plain)
    rhs = rb.assemble_functional(op, [np.ones(2)], ["1"])
    for table in (columns, records, frame):
        bounds = scm.certify(op, table)
        assert (bounds.lower(table) == expected).all()
        assert rb.greedy(op, rhs, bounds, table, tol=1e-9).solve(table).shape == (3, 2)
    for row in ({"z": 2, "a": 0.25}, records[1], frame.iloc[1]):
        assert bounds.lower(row) == pytest.approx(expected[1])
        assert scm.inf_sup_constant(op, row) == pytest.approx(2.0625)
    assert scm.inf_sup_constant(op, frame.iloc[[1]]) == pytest.approx(2.0625)

    frame.loc[1, "a"] = pd.NA
    for table, message in [
        (frame, "column 'a'"),
        ({"z": [1, 2], "a": [1]}, "one length"),
        ({"z": [1], "name": ["steel"]}, "column 'name'"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            bounds.lower(table)
