"""Nothing that a user sets weakens a proof, and bounds never contradict themselves."""

import numpy as np
import problems
import pytest
import scipy.sparse
import ufl
from helpers import Dense, complex_only, run, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm

LAPLACE = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (150, 150))
TRAIN = np.linspace(2, 3.4, 15)
BETA = 16 * TRAIN * np.sin(np.pi / 302) ** 4
INEXACT = [
    {"pc_precision": "single"},
    {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-2},
    {"mat_mumps_cntl_4": 1e-3, "mat_mumps_icntl_24": 0},
    {"mat_mumps_cntl_3": 1e-3, "mat_mumps_icntl_24": 1},
    {"pc_factor_mat_solver_type": "petsc", "pc_factor_shift_type": "nonzero"},
    {"mat_superlu_dist_replacetinypivot": True, "mat_superlu_dist_rowperm": "LargeDiag_MC64"},
]


@pytest.mark.parametrize("options", INEXACT, ids=lambda options: next(iter(options)))
@pytest.mark.parametrize("method", [scm.certify, scm.cnnscm])
def test_inexact_factors_give_a_right_bound_or_an_error(method, options):
    op = scm.AffineOperator([LAPLACE @ LAPLACE], ["mu[0]"])
    try:
        bounds = method(op, TRAIN, petsc_options={"ksp_type": "fgmres", **options})
    except scm.SolverError:
        assert "pc_precision" not in options  # FGMRES makes up for that one.
        return
    assert (bounds.proof, bounds.converged) == ("inertia", True)
    assert (bounds.lower(TRAIN) <= BETA).all()
    assert (bounds.upper(TRAIN) >= BETA).all()


@pytest.mark.parametrize("source", ["environment", "command line"])
def test_options_from_outside_do_not_reach_the_proof(source, monkeypatch):
    options = "-scm_ksp_type fgmres -scm_pc_precision single -pc_precision single"
    script = """
import numpy as np, scipy.sparse, dolfinx_scm as scm
L = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (150, 150))
print("lower", scm.certify(scm.AffineOperator([L @ L], ["mu[0]"]), [2.0, 3.4]).lower(2.0))
"""
    if source == "environment":
        monkeypatch.setenv("PETSC_OPTIONS", options)
    output = run(1, "-c", script, *(options.split() if source == "command line" else ()))
    assert BETA[0] / 2 <= float(output.split("lower")[-1].split()[0]) <= BETA[0]


def test_odd_eigensolver_options():
    op = scm.AffineOperator([np.diag(np.arange(1.0, 201))], ["mu[0]"])
    assert scm.inf_sup_constant(op, 2, petsc_options={"eps_nev": 500}) == pytest.approx(2)
    with pytest.raises(scm.SolverError, match="eps_type"):
        scm.inf_sup_constant(op, 2, petsc_options={"eps_type": "lanczos"})


def hidden_inclusion(n):
    """The lowest eigenvector lives on one dof, just below a cluster."""
    space, u, v = unit_square(n)
    x = ufl.SpatialCoordinate(space.mesh)
    part = problems.tagged(
        space.mesh,
        lambda x: (x[0] > 0.5) + 2 * (np.maximum(abs(x[0] - 0.25), abs(x[1] - 0.5)) < 1 / n),
    )
    k = inner(grad(u), grad(v))
    forms = [k * part((0, 1)) + 0.95 * k * part(2), x[1] * k * part(1)]
    bcs = [problems.clamped(space)]
    return scm.assemble_operator(forms, ["1", "mu[0]"], inner_product=k * dx, bcs=bcs)


def test_a_saved_constraint_that_a_vector_refutes_is_left_out(tmp_path):
    op, path = scm.AffineOperator([np.diag(np.arange(1.0, 21))], ["mu[0]"]), tmp_path / "b.npz"
    scm.certify(op, [1.0, 2.0], proof=False).save(path)
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"value": np.where(arrays["kind"] >= 3, 2, 1) * arrays["value"]})
    bounds = scm.load(path)
    assert not bounds.converged
    assert bounds.lower(1.5) <= 1.5 <= bounds.upper(1.5)


def test_an_eigenvector_on_one_dof():
    train = np.geomspace(100, 1000, 20)
    bounds = scm.certify(hidden_inclusion(100), train)
    assert (bounds.proof, bounds.converged) == ("inertia", True)
    assert bounds.lower(train).max() <= 0.95 <= bounds.upper(train).min()


def test_without_the_proof_a_contradiction_is_raised_and_then_left_out(tmp_path):
    op = scm.AffineOperator([np.diag(np.arange(1.0, 21)), np.eye(20)], ["mu[0]", "mu[1]"])
    train, path = scm.ParameterBox([(1, 2), (-0.5, 0.5)]).grid(3), tmp_path / "run.npz"
    scm.coercive_scm(op, train, proof=False, checkpoint=path, max_eigensolves=1)
    # This is the file of an eigensolver that took the second eigenpair for the first.
    arrays = dict(np.load(path))
    assert arrays["rayleigh"] == pytest.approx(np.ones((1, 2)), 1e-3)
    second = {"value": 2 * arrays["value"], "rayleigh": [[2.0, 1.0]]}
    np.savez(path, **arrays | second | {"factor": arrays["factor"] * [2, 1]})

    with pytest.raises(scm.SolverError, match=r"contradict.*proof=True"):
        scm.coercive_scm(op, train, proof=False, checkpoint=path)
    assert (scm.load(path).lower(train) <= train.sum(axis=1)).all()
    bounds = scm.coercive_scm(op, train, checkpoint=path)
    assert bounds.converged
    assert (bounds.lower(train) <= train.sum(axis=1)).all()


@complex_only
def test_rounding_in_a_fine_mesh_norm_is_no_error():
    problem = problems.impedance(100)
    assert scm.inf_sup_constant(problem.op, (9, 1), tol=1e-5) == pytest.approx(0.2792, abs=1e-4)
    bounds = scm.certify(problem.op, problem.box.sample(1000), max_eigensolves=9)
    assert bounds.lower((9, 1)) <= 0.2793


@pytest.mark.parallel
def test_factors_that_take_turns_in_memory(monkeypatch):
    from dolfinx_scm.truth import workspace

    problem = problems.diffusion(6)
    train = [0.9, 0.85] * problem.box.grid(3)  # No two points tie for the widest gap.
    kept = scm.cnnscm(problem.op, train, max_eigensolves=14)
    monkeypatch.setattr(workspace, "_LARGE", 0)
    released = scm.cnnscm(problem.op, train, max_eigensolves=14)
    assert len(released.history[-1].control_points) > 1 < len(released.history[-1].samples)
    np.testing.assert_allclose(released.lower(train), kept.lower(train), 1e-2, 1e-3)
    Dense.of(problem.op).assert_enclosed(released, train)
