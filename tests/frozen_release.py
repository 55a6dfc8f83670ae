"""The problems behind the files that a release has left in `tests/data`, and their maker.

Everything here uses the public interface alone, and shares no problem with other tests, because the
problems must stay as they were when the files were written.

`python tests/frozen_release.py` writes the files of the installed version into a folder with its
number. Run it once in each build. It never replaces a file.
"""

import json
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import default_scalar_type, fem, mesh
from frozen_values import DATA, values_of
from ufl import div, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

IS_COMPLEX = np.dtype(default_scalar_type).kind == "c"


def arguments(cells, *elements):
    """A space on the unit square, and its trial and test functions.

    Each element is a degree and a shape. Several make a mixed space.
    """
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    parts = [basix.ufl.element("Lagrange", "triangle", k, shape=shape) for k, shape in elements]
    element = parts[0] if len(parts) == 1 else basix.ufl.mixed_element(parts)
    space = fem.functionspace(domain, element)
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def h1(u, v):
    return (inner(grad(u), grad(v)) + inner(u, v)) * dx


def parameters(space, count):
    return fem.Constant(space.mesh, np.ones(count, default_scalar_type))


@cache
def crossing():
    """An indefinite matrix that is singular at μ = 1."""
    terms = [np.diag([-1.0, 1, 2]), np.diag([1.0, 1, 0])]
    return scm.AffineOperator(terms, ["1", "mu[0]"])


@cache
def chain():
    """A coercive matrix with one constrained unknown."""
    steps = np.diff(np.eye(6), axis=0)
    terms = [steps.T @ steps, np.diag(np.arange(6.0))]
    return scm.AffineOperator(terms, ["1", "mu[0]"], constrained_dofs=[0])


@cache
def exponential():
    """An operator whose θ is a callable."""
    return scm.AffineOperator([np.diag([1.0, 2.0])], np.exp)


@cache
def string():
    """A vibrating string, with a resonance at each whole number."""
    squares = np.arange(1.0, 41) ** 2
    terms = [scipy.sparse.diags(squares), scipy.sparse.identity(40)]
    return scm.AffineOperator(terms, ["1", "-mu[0]**2"], inner_product=terms[0])


@cache
def constrained():
    """A saddle point with one weak multiplier."""
    stiffness = np.diag(np.linspace(1, 2, 12))
    constraint = np.diag([0.1, *np.linspace(0.8, 1, 11)])[:6]
    blocks = [(stiffness, constraint), (stiffness[::-1, ::-1] / 4, 0.05 * np.eye(6, 12, 1))]
    terms = [np.block([[k, b.T], [b, np.zeros((6, 6))]]) for k, b in blocks]
    return scm.AffineOperator(terms, ["1", "mu[0]"], fields=np.arange(18) // 12)


@cache
def tall():
    """An operator between two spaces of different sizes."""
    terms = [np.eye(7, 5), np.eye(7, 5, -1)]
    norms = {"inner_product": np.eye(5), "test_inner_product": np.diag(np.arange(1.0, 8))}
    return scm.AffineOperator(terms, ["1", "mu[0]"], **norms)


@cache
def swapped():
    """A matrix that is coercive once its two fields of test functions change places."""
    blocks = [(np.diag([1.0, 2, 3]), np.eye(3)), (np.eye(3), np.diag([3.0, 1, 2]))]
    terms = [np.block([[0.1 * np.eye(3, k=1), -a], [b, np.zeros((3, 3))]]) for a, b in blocks]
    return scm.AffineOperator(terms, ["1", "mu[0]"], fields=np.arange(6) // 3)


def diffusion_in_many_terms(element, profile):
    """Diffusion whose coefficient has twelve terms, which is enough for a pointwise floor."""
    space, u, v = arguments(2, (1, None))
    forms = [h1(u, v)]
    for number in range(1, 12):
        coefficient = fem.Function(fem.functionspace(space.mesh, element))
        coefficient.interpolate(partial(profile, number))
        forms.append(coefficient * inner(grad(u), grad(v)) * dx)
    theta = ["1", *(f"cos({number} * mu[0])" for number in range(1, 12))]
    return scm.assemble_operator(forms, theta, inner_product=h1(u, v))


@cache
def layered():
    return diffusion_in_many_terms(("DG", 0), lambda k, x: 0.1 * (x[k % 2] > 0.5))


@cache
def wavy():
    return diffusion_in_many_terms(("Lagrange", 1), lambda k, x: np.cos(k * x[k % 2]) / (4 * k))


@cache
def like_fields():
    """Two species on the mixed element [P1, P1], which diffuse at different rates."""
    _, u, v = arguments(3, (1, None), (1, None))
    exchange = (inner(u[0], v[1]) - 2 * inner(u[1], v[0])) * dx
    forms = [h1(u[0], v[0]), h1(u[1], v[1]), exchange]
    return scm.assemble_operator(forms, ["1", "mu[0]", "mu[1]"], inner_product=h1(u, v))


@cache
def vibrating():
    """An elastic square on a vector space, with resonances."""
    space, u, v = arguments(3, (1, (2,)))
    strains = inner(ufl.sym(grad(u)), ufl.sym(grad(v)))
    forms = [(strains + inner(div(u), div(v))) * dx, inner(u, v) * dx]
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    clamp = fem.dirichletbc(np.zeros(2, default_scalar_type), dofs, space)
    return scm.assemble_operator(forms, ["1", "-mu[0]**2"], inner_product=h1(u, v), bcs=[clamp])


@cache
def taylor_hood():
    """Brinkman flow in a channel of length μ₀, with the viscosity μ₁."""
    space, _, _ = arguments(2, (2, (2,)), (1, None))
    u, p = ufl.TrialFunctions(space)
    v, q = ufl.TestFunctions(space)
    mu = parameters(space, 2)
    stretch = ufl.diag(ufl.as_vector([1 / mu[0], 1]))
    du = grad(u) * stretch
    dv = grad(v) * stretch
    viscous = mu[1] * (inner(du, dv) + inner(u, v))
    form = (viscous - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)) * mu[0] * dx
    norm = h1(u, v) + inner(p, q) * dx
    return scm.assemble_operator(*scm.separate(form, mu), inner_product=norm)


@cache
def graded_problem():
    """An operator, a load and an output, none of which is affine."""
    space, u, v = arguments(2, (1, None))
    mu = parameters(space, 1)
    x = ufl.SpatialCoordinate(space.mesh)
    form = (inner(grad(u), grad(v)) + inner(u, v) / (1 + mu[0] * x[0])) * dx
    box = scm.ParameterBox([(0, 2)])
    op = scm.interpolate_operator(form, mu, box, inner_product=h1(u, v), tol=1e-3)
    load = inner(ufl.exp(-mu[0] * x[1]), v) * dx
    output = inner(ufl.cos(mu[0] * x[0]), v) * dx
    return op, *(rb.interpolate_functional(op, each, mu, tol=1e-3) for each in (load, output))


def graded():
    return graded_problem()[0]


@cache
def damped():
    """A complex operator, which only the complex build can make."""
    terms = [np.diag(np.arange(1.0, 13) ** 2), np.eye(12), np.eye(12) + np.eye(12, k=1) / 2]
    return scm.AffineOperator(terms, ["1", "-mu[0]**2", "-1j*mu[0]"])


@dataclass(frozen=True)
class Run:
    """A call that makes bounds: on a whole box, or on a grid of 16 points in it."""

    operator: Callable
    ranges: list
    whole_box: bool = False
    method: Callable = scm.certify
    keywords: dict = field(default_factory=dict)

    @property
    def box(self):
        return scm.ParameterBox(self.ranges)

    def __call__(self, where=None, **keywords):
        if where is None:
            where = self.box if self.whole_box else self.training_set
        return self.method(self.operator(), where, progress=False, **self.keywords | keywords)

    @property
    def training_set(self):
        return self.box.grid(16 if len(self.ranges) == 1 else 4)


RUNS = {
    "patches": Run(crossing, [(-0.5, 4.1)], keywords={"tol": 0.1}),
    "coercive": Run(chain, [(0.1, 2)], keywords={"tol": 0.1}),
    "pointwise": Run(layered, [(0, 3)]),
    "pointwise-varying": Run(wavy, [(0, 3)]),
    "paired": Run(swapped, [(0, 3)]),
    "subspace": Run(string, [(0.55, 3.45)]),
    "saddle": Run(constrained, [(0, 3)]),
    "interpolated": Run(graded, [(0, 2)], keywords={"tol": 0.1}),
    "two-norms": Run(tall, [(0, 0.8)]),
    "callable": Run(exponential, [(0, 2)]),
    "like-fields": Run(like_fields, [(0.1, 2), (0, 1)]),
    "vector": Run(vibrating, [(0.3, 2.5)]),
    "taylor-hood": Run(taylor_hood, [(0.7, 1.5), (0.5, 1)]),
    "box-patches": Run(crossing, [(1.2, 4)], whole_box=True, keywords={"tol": 0.1}),
    "box-subspace": Run(string, [(0.55, 2.45)], whole_box=True),
    "box-saddle": Run(constrained, [(0, 3)], whole_box=True),
    "box-interpolated": Run(graded, [(0, 2)], whole_box=True),
    "box-sampled": Run(chain, [(0.1, 2)], whole_box=True, keywords={"coverage": 0.99}),
    "cnnscm": Run(crossing, [(1.2, 4)], method=scm.cnnscm),
    "nnscm": Run(crossing, [(-0.5, 4.1)], method=scm.nnscm),
    "squared-scm": Run(crossing, [(1.2, 4)], method=scm.squared_scm),
    "coercive-scm": Run(chain, [(0.1, 2)], method=scm.coercive_scm),
    "complex": Run(damped, [(0.5, 2.5)]),
}


def functional(op, vector, theta="1"):
    return rb.assemble_functional(op, [vector], [theta])


def plain_model(op, size):
    return {"rhs": functional(op, np.ones(size)), "tol": 0.05}


def dual_model(op):
    outputs = [functional(op, np.eye(6)[2]), functional(op, np.eye(6)[3], "mu[0]")]
    boundary_values = ([np.eye(6)[0]], ["mu[0]"])
    return plain_model(op, 6) | {
        "output": outputs,
        "dual": True,
        "boundary_values": boundary_values,
    }


def interpolated_model(_):
    _, load, output = graded_problem()
    return {"rhs": load, "output": output, "tol": 0.05}


def model_from_forms(op):
    space = scm.weakest_mode(op, (1, 1)).function_space
    load = functional(
        op, inner(ufl.SpatialCoordinate(space.mesh)[1], ufl.TestFunction(space)[0]) * dx
    )
    return {"rhs": load, "output": load, "tol": 0.05}


#: For each reduced model, the run that gave its bounds, and the arguments of `rb.greedy`.
MODELS = {
    "plain-model": ("coercive", partial(plain_model, size=6)),
    "dual-model": ("coercive", dual_model),
    "subspace-model": ("subspace", partial(plain_model, size=40)),
    "fields-model": ("saddle", partial(plain_model, size=18)),
    "interpolated-model": ("interpolated", interpolated_model),
    "like-fields-model": ("like-fields", model_from_forms),
    "taylor-hood-model": ("taylor-hood", model_from_forms),
    "complex-model": ("complex", partial(plain_model, size=12)),
}


def norm_of_reconstruction(model, mu):
    """The Euclidean norm of the reduced solution on the mesh, which no numbering changes."""
    solution = model.reconstruct(mu)
    return (solution.x.petsc_vec if isinstance(solution, fem.Function) else solution).norm()


def write_case(folder: Path, name, made, box, **further_values):
    """Write the values that an object gives, and then its pickle, with whatever it has cached."""
    wider = scm.ParameterBox(box.ranges + np.array([-0.05, 0.05]))
    points = np.vstack([box.sample(10, seed=1), wider.grid(2)])
    values = values_of(made, points)
    content = {"points": points.tolist(), "values": values, **further_values}
    (folder / f"{name}.json").write_text(json.dumps(content) + "\n")
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(made))


def write_other_pickles(folder: Path):
    """Pickle one object of each public class, before and after it has been used."""
    from dolfinx_scm.interop.pymor import parameter_functional

    bounds = scm.load(folder / "patches.npz")
    errors = [scm.FileFormatError, scm.InputError, scm.MissingDependencyError, scm.SolverError]
    objects = {
        "bounds": bounds,
        "history": bounds.history,
        "round": bounds.history[1],
        "model": rb.load(folder / "plain-model.npz"),
        "box": RUNS["patches"].box,
        "errors": [error("a message") for error in [*errors, scm.SCMError, scm.SCMWarning]],
    }
    estimator = parameter_functional(bounds, {"k": 1})
    for state in ("unused", "used"):
        (folder / f"objects-{state}.pickle").write_bytes(pickle.dumps(objects))
        (folder / f"pymor-{state}.pickle").write_bytes(pickle.dumps(estimator))
        points = objects["box"].sample(5)
        values_of(bounds, points)
        values_of(objects["model"], points)
        estimator(estimator.parameters.parse(2.0))


def main():
    folder = DATA / scm.__version__
    folder.mkdir(exist_ok=True)

    def is_wanted(name):
        return name.startswith("complex") == IS_COMPLEX and not (folder / f"{name}.json").exists()

    warnings.simplefilter("ignore", scm.SCMWarning)  # A resonance leaves a part of a box open.
    for name in filter(is_wanted, RUNS):
        bounds = RUNS[name](checkpoint=folder / f"{name}-checkpoint.npz")
        bounds.save(folder / f"{name}.npz")
        write_case(folder, name, bounds, RUNS[name].box)
    for name in filter(is_wanted, MODELS):
        run_name, keywords = MODELS[name]
        run = RUNS[run_name]
        op = run.operator()
        bounds = scm.load(folder / f"{run_name}.npz")
        model = rb.greedy(op, bounds=bounds, train=run.training_set, progress=False, **keywords(op))
        model.save(folder / f"{name}.npz", basis=True)
        norm = norm_of_reconstruction(model, run.training_set[5])
        write_case(folder, name, model, run.box, norm_of_reconstruction=norm)
    if not IS_COMPLEX and not (folder / "objects-used.pickle").exists():
        write_other_pickles(folder)


if __name__ == "__main__":
    main()
