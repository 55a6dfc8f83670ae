"""Gives one problem to the package, and judges what comes back."""

import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI  # noqa: F401 (The wheels need it loaded before DOLFINx.)

import dolfinx_scm as scm
from dolfinx_scm import rb

from .dice import Die
from .geometry import IS_COMPLEX
from .oracle import Oracle, norm
from .problem import Problem
from .tally import Verdict

#: Keeps a hard problem cheap. Bounds that stop there must still be right.
MAX_EIGENSOLVES = 40
#: The error for a root that `separate` took for real says this. Its advice is then followed.
NEEDS_A_BOX = "If a complex value is meant"
SOLVER_OPTIONS = [
    {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-4, "mat_mumps_icntl_10": 10},
    {"mat_mumps_cntl_4": 1e-6, "mat_mumps_icntl_10": 10},
    {"mat_mumps_cntl_1": 0.0},
    {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 200},
]


class WrongSideError(Exception):
    """A bound is on the wrong side of the truth."""


def judge(seed, log=lambda line: None):
    """The `Verdict` on a seed. `log` is told the problem, each step, and any traceback."""
    verdict = _verdict(Trial(seed, log), seed, log)
    if IS_COMPLEX and verdict.outcome == "refused" and NEEDS_A_BOX in verdict.detail:
        return _verdict(Trial(seed, log, gives_box=True), seed, log)
    return verdict


def _verdict(trial, seed, log):
    try:
        with warnings.catch_warnings(record=True) as caught, TemporaryDirectory() as folder:
            warnings.simplefilter("always")
            trial.run(Path(folder))
    except WrongSideError as error:
        return Verdict(seed, "wrong", trial.step, str(error))
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Some of UFL's errors do not derive from `Exception`.
        log(traceback.format_exc())
        outcome = "refused" if isinstance(error, scm.SCMError) else "raised"
        return Verdict(seed, outcome, trial.step, f"{type(error).__name__}: {_one_line(error)}")
    warned = " ".join(_one_line(x.message) for x in caught if x.category is scm.SCMWarning)
    log(warned)
    return (
        Verdict(seed, "vacuous", "certify", warned) if trial.is_vacuous else Verdict(seed, "right")
    )


class Trial:
    """The steps of one seed. If it `gives_box`, even an affine form is not passed to `separate`.

    Attributes:
        step: The name of the step that was begun last.
        is_vacuous: Whether the lower bound is zero at most training points, though β is not.
            At a few it may well be, since the package must allow for both sides of a tie.
    """

    def __init__(self, seed, log, gives_box=False):
        self._gives_box = gives_box
        self._seed = seed
        self._log = log
        self._die = Die(f"trial {seed}")
        self.step = "generate"
        self.is_vacuous = False

    def run(self, folder):
        die = self._die
        problem = Problem(self._seed)
        self._log(str(problem))
        self._interpolates = not problem.is_affine or die.chance(0.2) or self._gives_box
        self._interpolation_tol = die.choice([1e-3, 1e-5, 1e-7])
        self._gap = die.choice([0.1, 0.1, 0.5])
        self._points = problem.parameters.hard_points(die)
        self._fresh_points = problem.parameters.hard_points(die)
        self._where = self._points
        if len(problem.parameters.ranges) == 1 and problem.may_be_smooth and die.chance(0.12):
            self._where = scm.ParameterBox(problem.parameters.ranges)
        has_sibling = die.chance(0.8 if problem.fields.are_twins else 0.2)
        has_checkpoint = has_sibling and (problem.load is None or die.chance(0.5))
        checkpoint = folder / "checkpoint.npz" if has_checkpoint else None

        op = self._operator(problem)
        bounds = self._certify(op, checkpoint)
        oracle = Oracle(problem)
        self.is_vacuous = self._check_bounds(bounds, oracle, self._points)
        self._begin("fresh points")
        self._check_bounds(bounds, oracle, self._fresh_points)
        if problem.parameters.has_gain and not self._interpolates:
            self._begin("far point")
            with suppress(scm.SCMError):  # A refusal is right here, and the other steps go on.
                self._check_bounds(bounds, oracle, [problem.parameters.far_point(die)])
        if has_sibling:
            self._try_sibling(die.choice(problem.mutations), bounds, checkpoint)
        elif problem.load is not None and die.chance(0.7):
            self._begin("reduced model")
            self._check_model(self._model(problem, op, bounds), oracle)

    def _begin(self, step):
        self.step = step
        self._log(f"-- {step}")

    def _operator(self, problem):
        form = _unwrapped(problem.form)
        parameters = problem.parameters.constants
        settings = {
            "inner_product": _unwrapped(problem.inner_product),
            "bcs": problem.fields.bcs,
            "entity_maps": problem.geometry.entity_maps,
        }
        if self._interpolates:
            self._begin("interpolate_operator")
            self._log(f"tol = {self._interpolation_tol}")
            box = scm.ParameterBox(problem.parameters.ranges)
            return scm.interpolate_operator(
                form, parameters, box, tol=self._interpolation_tol, **settings
            )
        self._begin("separate")
        return scm.assemble_operator(*scm.separate(form, parameters), **settings)

    def _certify(self, op, checkpoint):
        self._begin("certify")
        self._log(f"tol = {self._gap} on {self._where}")
        return scm.certify(
            op,
            self._where,
            tol=self._gap,
            max_eigensolves=MAX_EIGENSOLVES,
            checkpoint=checkpoint,
            progress=False,
        )

    def _check_bounds(self, bounds, oracle, points):
        """Raise for a bound on the wrong side, and return whether most lower bounds are vacuous."""
        vacuous_points = 0
        for point, lower, upper in zip(
            points, bounds.lower(points), bounds.upper(points), strict=True
        ):
            truth = oracle.inf_sup(point)
            if truth is None:
                continue
            beta, noise = truth
            figures = f"lower = {lower:.9g}, beta = {beta:.9g}, upper = {upper:.9g} at {point}"
            self._log(figures)
            if not (lower <= beta + noise and beta - noise <= upper):
                raise WrongSideError(figures)
            vacuous_points += lower == 0 and beta > 1e4 * noise
        return vacuous_points > len(points) / 2

    def _try_sibling(self, mutation, bounds, checkpoint):
        """Hand the results to a changed problem, which must refuse them or still be right."""
        sibling = Problem(self._seed, mutation)
        try:
            op = self._operator(sibling)
            if checkpoint is not None:
                resumed = self._certify(op, checkpoint)
                self._begin(f"checkpoint after a {mutation}")
                self._check_bounds(resumed, Oracle(sibling), self._points)
            else:
                self._begin(f"bounds after a {mutation}")
                self._check_model(self._model(sibling, op, bounds), Oracle(sibling))
        except scm.SCMError as error:
            self._log(f"The sibling is refused: {error}")

    def _model(self, problem, op, bounds):
        die = self._die
        load = _unwrapped(problem.load)
        parameters = problem.parameters.constants
        if problem.load_is_affine and not self._gives_box:
            rhs = rb.assemble_functional(op, *scm.separate(load, parameters))
        else:
            box = scm.ParameterBox(problem.parameters.ranges)
            tol = die.choice([1e-1, 1e-2, 1e-5])
            self._log(f"the load is interpolated to {tol}")
            rhs = rb.interpolate_functional(op, load, parameters, box=box, tol=tol)
        settings = {
            "tol": die.choice([1e-1, 1e-4, 1e-10]),
            "max_size": die.choice([2, 8]),
            "dual": die.chance(0.4),
            "projection": die.choice(["galerkin", "minres"]),
            "petsc_options": die.choice(SOLVER_OPTIONS) if die.chance(0.3) else None,
        }
        self._log(str(settings))
        output = rb.assemble_functional(op, [_unwrapped(problem.output)], ["1"])
        return rb.greedy(
            op, rhs, bounds, self._points, output=output, relative=True, progress=False, **settings
        )

    def _check_model(self, model, oracle):
        points = self._points + self._fresh_points[-3:]
        for point, bound in zip(points, model.error_bound(points), strict=True):
            truth = oracle.solve(point)
            if truth is None or bound == float("inf"):
                continue
            error = norm(truth.coordinates - oracle.coordinates(model.reconstruct([point])))
            self._check_covers("error", bound, error, truth.noise, point)
            error = abs(truth.output - model.output([point])[0])
            bound = model.output_error_bound([point])[0]
            self._check_covers("output error", bound, error, truth.output_noise, point)

    def _check_covers(self, name, bound, error, noise, point):
        figures = f"{name} = {error:.9g}, its bound = {bound:.9g} at {point}"
        self._log(figures)
        if not error <= bound * (1 + 1e-9) + noise:
            raise WrongSideError(figures)


def _one_line(message):
    return " ".join(str(message).split())


def _unwrapped(blocks):
    """A form on a single space is passed as a user would pass it, and not as one block."""
    while isinstance(blocks, list) and len(blocks) == 1:
        blocks = blocks[0]
    return blocks
