"""Measurements that run in a process of their own. Each prints one line of JSON for `run.py`."""

import json
import resource
import sys
import time
import warnings

from mpi4py import MPI

import numpy as np
import problems
import ufl
from petsc4py import PETSc

import dolfinx_scm as scm

COMM = MPI.COMM_WORLD


def timed(call):
    """The result of a collective call, and its wall time."""
    COMM.barrier()
    start = time.perf_counter()
    result = call()
    return result, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


def lu_seconds(op):
    """The best of three MUMPS factorisations of A(μ), analysis included, by PETSc alone."""
    matrix = op.matrices[0].copy()
    for term in op.matrices[1:]:
        matrix.axpy(0.5, term)
    times = []
    for _ in range(3):
        solver = PETSc.PC().create(op.comm)
        solver.setOperators(matrix)
        solver.setType("lu")
        solver.setFactorSolverType("mumps")
        times.append(timed(solver.setUp)[1])
        solver.destroy()
    matrix.destroy()
    return min(times)


def offline(
    problem, method="certify", build=None, grid=None, whole_box=False, lu=False, **keywords
):
    """One run of a method on a reference problem."""
    case = getattr(problems, problem)(**(build or {}))
    where = case.box if whole_box else case.box.grid(grid) if grid else case.train
    result = {"dofs": case.op.size, "lu": lu_seconds(case.op) if lu else None}
    bounds, seconds = timed(
        lambda: getattr(scm, method)(case.op, where, progress=False, **keywords)
    )
    projection = bounds._result.ledger.projection
    return result | {
        "seconds": seconds,
        "eigenproblems": bounds.num_eigensolves,
        "controls": len(bounds.history[-1].control_points),
        "converged": bounds.converged,
        "solves": case.op._operator.x._product[1].solver.count,
        "subspace": (projection.depth, projection.width) if projection else None,
        "gigabytes": COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        * 1024
        / 1e9,
    }


def beside_greedy(problem, build, tol):
    """`certify`, and `rb.greedy` to a relative 1e-6 on the same operator and points."""
    case = getattr(problems, problem)(**build)
    bounds, ours = timed(lambda: scm.certify(case.op, case.train, tol=tol, progress=False))
    v = ufl.TestFunction(case.space)
    x = ufl.SpatialCoordinate(case.space.mesh)
    source = ufl.exp(-50 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))
    rhs = scm.rb.assemble_functional(case.op, [ufl.inner(source, v) * ufl.dx], ["1"])
    model, greedy = timed(
        lambda: scm.rb.greedy(
            case.op, rhs, bounds, case.train, tol=1e-6, relative=True, progress=False
        )
    )
    return {"dofs": case.op.size, "certify": ours, "greedy": greedy, "size": model.size}


def proofs(problem, build):
    """The time of one inertia count with its check, for each claim, a margin below the truth."""
    from dolfinx_scm.truth.pencil import Pencil
    from dolfinx_scm.truth.safe_side import Accuracy
    from dolfinx_scm.truth.workspace import Workspace

    case, count_below, times = getattr(problems, problem)(**build), Pencil.count_below, []

    def recorded(*arguments):
        count, seconds = timed(lambda: count_below(*arguments))
        times.append(seconds)
        return count

    op, accuracy, result = case.op._operator, Accuracy(0.025, 0.1), {"lu": lu_seconds(case.op)}
    control, *others = op.theta(case.box.ranges.mean(axis=1) * [[1], [1.01], [1.02]])
    with Workspace(op, True, None, None) as workspace:
        beta = workspace.inf_sup(control, accuracy).safe
        Pencil.count_below = recorded
        for name, solve in {
            "α": workspace.coercivity,
            "β": workspace.inf_sup,
            "β̄": lambda theta, _: workspace.natural(theta, control, beta, accuracy),
        }.items():
            for theta in others:
                solve(theta, accuracy)
            result[name] = times[-1]
    return result | {"dofs": op.size}


def truth_everywhere(problem, build=None, count=20):
    """The time for a truth value at every training point, extrapolated from `count` of them.

    They are as cheap as we can make them: to 1%, without the proof, and with X factorised once.
    """
    case = getattr(problems, problem)(**(build or {}))
    first, *points = case.box.sample(count + 1)
    scm.inf_sup_constant(case.op, first, tol=0.01, proof=False)
    _, seconds = timed(
        lambda: [scm.inf_sup_constant(case.op, mu, tol=0.01, proof=False) for mu in points]
    )
    return {"seconds": seconds / count * len(case.train), "points": len(case.train)}


def each_call(call, points, repeats=5):
    """The mean time of a call on one point, in the best of several passes."""
    return min(timed(lambda: [call(x) for x in points])[1] for _ in range(repeats)) / len(points)


def beside_pymor():
    """`coercive_scm` and pyMOR's SCM on the same matrices, points and tolerance."""
    import scipy.sparse
    from pymor import basic as pm
    from pymor.algorithms.scm import construct_scm_functionals

    pm.set_log_levels({"pymor": "ERROR"})
    case = problems.two_blocks(50, symmetrised=True)
    *terms, product = (
        pm.NumpyMatrixOperator(scipy.sparse.csr_matrix(m.getValuesCSR()[::-1], m.size).tocsc())
        for m in (*case.op.matrices, case.op.inner_product)
    )
    theta = [pm.ProjectionParameterFunctional("mu", 3, q) for q in range(3)]
    operator = pm.LincombOperator([*terms[:2], -terms[2]], theta)
    train = [operator.parameters.parse(mu) for mu in case.train]
    (theirs, *_), their_offline = timed(
        lambda: construct_scm_functionals(
            operator, train, train[0], atol=None, rtol=0.1, product=product
        )
    )
    ours, our_offline = timed(
        lambda: scm.coercive_scm(case.op, case.train, tol=0.1, progress=False)
    )

    batch = case.box.sample(100_000, seed=1)
    parsed = [operator.parameters.parse(mu) for mu in batch[:200]]
    # Both are within 10% of α, or nearly so off the training set.
    np.testing.assert_allclose(
        ours.lower(batch[:200]), np.ravel([theirs(mu) for mu in parsed]), 0.2
    )
    their_online = each_call(theirs.evaluate, parsed)
    return {
        "offline": (our_offline, their_offline),
        "one point": (each_call(ours.lower, batch[:2000]), their_online),
        "batch": (each_call(ours.lower, [batch]) / len(batch), their_online),
    }


def beside_linprog(tol):
    """One `lower` with many patches, and one HiGHS solve of a single patch's LP."""
    from scipy.optimize import linprog

    case = problems.diffusion()
    bounds = scm.certify(case.op, case.train, tol=tol, progress=False)
    patches = [floor.polytope for floor in bounds._result.highest.floors]
    rows, rhs, reach = patches[-1].rows[6:], patches[-1].rhs[6:], patches[-1].reach
    box, points = np.column_stack([-reach, reach]), case.box.sample(2000, seed=1)
    return {
        "patches": len(patches),
        "ours": each_call(bounds.lower, points),
        "linprog": each_call(lambda mu: linprog([1, *mu], -rows, -rhs, bounds=box), points[:200]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", scm.SCMWarning)
    measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(measured))
