"""The package's exceptions and its warning."""

from collections.abc import Iterator
from contextlib import contextmanager

_STACK = {"basix", "dolfinx", "mpi4py", "petsc4py", "slepc4py", "ufl"}
_EXTRAS = {"matplotlib": "plot", "pymor": "pymor"}


class SCMError(Exception):
    """Base of every error that the package raises. Collective calls raise it on every rank."""


class InputError(SCMError, ValueError):
    """An argument, a form or an operator is not what the call needs."""


class FileFormatError(SCMError, ValueError):
    """A file is truncated, damaged, foreign, or written by a newer release."""


class SolverError(SCMError, RuntimeError):
    """PETSc, SLEPc or MUMPS could not do what was asked."""


class MissingDependencyError(SCMError, ImportError):
    """The name needs a package that is not installed."""


class SCMWarning(UserWarning):
    """The result is valid, but less than was asked for."""


# Tracebacks and pickles then show the public names.
for _public in (SCMError, *SCMError.__subclasses__(), SCMWarning):
    _public.__module__ = "dolfinx_scm"


@contextmanager
def explain_missing_imports(name: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into advice on getting it."""
    try:
        yield
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing in _STACK:
            advice = (
                "On Linux x86-64 with Python >= 3.12, run `pip install '.[real]'` (or "
                "'.[complex]') in the dolfinx-scm checkout. Elsewhere, run `conda install -c "
                "conda-forge fenics-dolfinx slepc4py`, or use the dolfinx/dolfinx Docker image. "
                "Saved bounds load and evaluate without FEniCSx."
            )
        elif missing in _EXTRAS:
            advice = f"Run `pip install {missing}`, or install the `{_EXTRAS[missing]}` extra."
        else:
            raise
        raise MissingDependencyError(
            f"{name} needs {missing}, which is not installed. {advice}"
        ) from error
