"""What the demos share: their options, printing on rank 0, and checking and saving bounds."""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from petsc4py import PETSc

import dolfinx_scm as scm
from dolfinx_scm import plot

COMM = MPI.COMM_WORLD


def options(description: str | None, *, cells: int, tol: float) -> argparse.Namespace:
    """Read the command line. Anything else on it, such as -scm_eps_view, is left to PETSc."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=cells, help=f"cells along a side ({cells})")
    parser.add_argument("--tol", type=float, default=tol, help=f"the gap to reach ({tol})")
    parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
    args, rest = parser.parse_known_args()
    if unknown := [word for word in rest if word.startswith("--")]:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def say(text: str = "") -> None:
    """Print once, on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def square(cells: int, low: float) -> mesh.Mesh:
    """Quadrilaterals on (low, 1)²."""
    corners = [[low, low], [1.0, 1.0]]
    return mesh.create_rectangle(COMM, corners, [cells, cells], mesh.CellType.quadrilateral)


def zero_on_boundary(space: fem.FunctionSpace) -> fem.DirichletBC:
    """The condition u = 0 on the whole boundary."""
    facets = mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.full(x.shape[1], True))
    dofs = fem.locate_dofs_topological(space, 1, facets)
    return fem.dirichletbc(default_scalar_type(0), dofs, space)


def solve(matrix: PETSc.Mat, load: PETSc.Vec, solution: PETSc.Vec) -> None:
    """Solve a full-size system with MUMPS, and free the matrix and the load."""
    matrix.assemble()
    solver = PETSc.KSP().create(COMM)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.solve(load, solution)
    for thing in (solver, matrix, load):
        thing.destroy()


def compare_rounds(bounds: scm.Bounds, paper: dict[int, float]) -> None:
    """Print the worst gap after each round, beside the figures that the paper gives."""
    say("\nround  eigenproblems  control points  worst gap  paper")
    for number in range(1, max(len(bounds.history), *paper) + 1):
        ours = f"{'':42}"
        if number <= len(bounds.history):
            state = bounds.history[number - 1]
            ours = (
                f"{state.num_eigensolves:15}{len(state.control_points):16}{state.worst_gap:11.3f}"
            )
        say(f"{number:5}{ours}  {paper.get(number, '')}".rstrip())
    say("The paper uses collocation and states no norm, so only the behaviour can match.")


def check(op: scm.AffineOperator, bounds: scm.Bounds, points: np.ndarray) -> None:
    """Compare the bounds with truth values, and fail if one is on the wrong side."""
    say(f"\n{'lower':>11}{'truth':>11}{'upper':>11}   at a random mu")
    for mu in points:
        lower, truth, upper = bounds.lower(mu), scm.inf_sup_constant(op, mu), bounds.upper(mu)
        lower, upper = np.squeeze(lower), np.squeeze(upper)
        say(f"{lower:11.6f}{truth:11.6f}{upper:11.6f}   {np.round(mu, 2).tolist()}")
        if not lower <= truth <= upper * (1 + 1e-8):  # The truth value is good to 1e-8.
            raise SystemExit("A bound is on the wrong side of the truth.")
    say("The bounds hold at every point.")


def save(bounds: scm.Bounds, folder: Path, name: str, points: np.ndarray | None = None) -> None:
    """Write the bounds and their figures."""
    if COMM.rank == 0:
        bounds.save(folder / f"{name}.npz")
        plot.rounds(bounds, points).savefig(folder / f"{name}_rounds.png", dpi=110)
        plot.subdomains(bounds).savefig(folder / f"{name}_subdomains.png", dpi=110)
        plot.convergence(bounds).savefig(folder / f"{name}_convergence.png", dpi=110)
        plt.close("all")
    say(f"\nSaved {folder / name}.npz and the figures {folder / name}_*.png")
