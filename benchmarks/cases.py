"""Measurements that run in a process of their own. Each prints one line of JSON for `run.py`."""

import json
import pickle
import resource
import sys
import time
import warnings

from mpi4py import MPI

import curved
import numpy as np
import problems
import reduced_cases
import saddles
import solids
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_scm as scm
from dolfinx_scm.certificates.saddle.bound import SaddlePoint
from dolfinx_scm.certificates.subspace.bound import WeakModes

COMM = MPI.COMM_WORLD


def timed(call):
    """The result of a collective call, and its wall time."""
    COMM.barrier()
    start = time.perf_counter()
    result = call()
    return result, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


def peak_gigabytes():
    """The most memory that the ranks have held so far, added up."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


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
    problem,
    method="certify",
    build=None,
    grid=None,
    whole_box=False,
    lu=False,
    online=False,
    **keywords,
):
    """One run of a method on a reference problem."""
    home = next(
        module for module in (problems, saddles, solids, curved) if hasattr(module, problem)
    )
    case = getattr(home, problem)(**(build or {}))
    where = case.box if whole_box else case.box.grid(grid) if grid else case.train
    if keywords.pop("as_matrices", False):
        theta = list(case.op._operator.theta.expressions)
        case.op = scm.AffineOperator(case.op.matrices, theta, inner_product=case.op.inner_product)
    result = {"dofs": case.op.size, "assembled": peak_gigabytes()}
    if lu:
        result |= {"lu": lu_seconds(case.op), "lu_gigabytes": peak_gigabytes()}
    run = getattr(scm, method)
    bounds, seconds = timed(lambda: run(case.op, where, progress=False, **keywords))
    certificates = bounds._result.record.certificates
    saddle = certificates.get(SaddlePoint)
    weak_modes = certificates.get(WeakModes)
    projection = saddle.blocks.modes if saddle else weak_modes and weak_modes.projection
    if product := case.op._operator.x._product:  # A run on paired fields has an X of its own.
        result["solves"] = product[1].solver.count
    if online:
        result |= online_figures(bounds, case.box.sample(2000, seed=1))
    return result | {
        "seconds": seconds,
        "eigenproblems": bounds.num_eigensolves,
        "coverage": bounds.coverage,
        "terms": len(case.op.matrices),
        "controls": len(bounds.history[-1].control_points),
        "converged": bounds.converged,
        "subspace": (projection.depth, projection.width) if projection else None,
        "gigabytes": peak_gigabytes(),
    }


def online_figures(bounds, fresh):
    """On fresh points: the share that meets the gap, and the times of `lower` and of a tiny LP."""
    from scipy.optimize import linprog

    rows, box = np.random.default_rng(0).normal(size=(8, 4)), [(-1, 1)] * 4
    gaps = bounds.gap(fresh)
    return {
        "fresh": np.mean(gaps <= bounds.tol),
        "zero": int((gaps >= 1).sum()),
        "one": each_call(bounds.lower, fresh[:100], 3),
        "batch": each_call(bounds.lower, [fresh[:500]], 2) / 500,
        "linprog": each_call(lambda c: linprog(c, rows, np.ones(8), bounds=box), rows, 20),
    }


def interpolation(problem, n):
    """`interpolate_operator` beside one LU; then `lower`, and the size of the bounds' file."""
    given = getattr(curved, f"{problem}_form")(n)
    case, seconds = timed(given.interpolated)
    result = {"dofs": case.op.size, "terms": len(case.op.matrices), "gigabytes": peak_gigabytes()}
    result |= {"made": seconds, "lu": lu_seconds(case.op)}
    bounds, seconds = timed(lambda: scm.certify(case.op, case.train, progress=False))
    result |= {"seconds": seconds, "eigenproblems": bounds.num_eigensolves}
    result |= {"converged": bounds.converged, "kept": bounds._result.ledger.num_terms}
    result |= {"bytes": len(pickle.dumps(bounds))}
    result |= {"one": each_call(bounds.lower, case.box.sample(100, seed=1), 3)}
    if n <= 32:
        result |= curved.remainders(given, case.op)
        result |= curved.effectivities(given, case, bounds) if given.load else {}
    return result


def separation(count):
    """`separate` on (1 + Σ μ_i sin((i + 1)x)) (u, v)."""
    space, u, v = problems.square(2)
    mu = fem.Constant(space.mesh, np.ones(count, PETSc.ScalarType))
    x = ufl.SpatialCoordinate(space.mesh)
    field = 1 + sum(mu[i] * ufl.sin((i + 1) * x[0]) for i in range(count))
    separate = scm.separate  # Importing it is no part of the time.
    return {"seconds": timed(lambda: separate(field * ufl.inner(u, v) * ufl.dx, mu))[1]}


def functionals(case):
    """A source, and a sensor elsewhere."""
    v, (x, y) = ufl.TestFunction(case.space), ufl.SpatialCoordinate(case.space.mesh)
    bumps = [ufl.exp(-50 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(0.3, 0.4), (0.7, 0.6)]]
    return [scm.rb.assemble_functional(case.op, [ufl.inner(f, v) * ufl.dx], ["1"]) for f in bumps]


def outputs(problem):
    """The median output bound on fresh points, without and with the adjoint."""
    case = getattr(problems, problem)(32)
    (rhs, output), fresh = functionals(case), case.box.sample(500, seed=1)
    bounds = scm.certify(case.op, case.box, progress=False)
    keywords = {"tol": 1e-4, "output": output, "progress": False}
    plain, dual = (
        scm.rb.greedy(case.op, rhs, bounds, case.train, dual=x, **keywords) for x in (False, True)
    )
    medians = [np.median(model.output_error_bound(fresh)) for model in (plain, dual)]
    return {"medians": medians, "sizes": [dual.size, *dual.dual_sizes]}


def beside_greedy(problem, build):
    """`certify`, and `rb.greedy` to a relative 1e-6 on the same operator and points."""
    case = getattr(problems, problem)(**build)
    certify = scm.certify
    bounds, ours = timed(lambda: certify(case.op, case.train, progress=False))
    rhs, _ = functionals(case)
    model, greedy = timed(
        lambda: scm.rb.greedy(
            case.op, rhs, bounds, case.train, tol=1e-6, relative=True, progress=False
        )
    )
    return {"dofs": case.op.size, "certify": ours, "greedy": greedy, "size": model.size}


def tee_greedy(max_size):
    """`rb.greedy` with the least residual on the tee at 7,000 dofs, beside one LU."""
    return {"seconds": reduced_cases.tee_greedy(max_size), "lu": lu_seconds(saddles.tee(10).op)}


def proofs(problem, build):
    """The time of one inertia count with its check, for each claim, a margin below the truth."""
    from dolfinx_scm.truth.spectra.pencil import Pencil
    from dolfinx_scm.truth.spectra.safe_side import Accuracy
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
    patches = [floor.polytope for floor in bounds._result.record.certificates.floors()]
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
