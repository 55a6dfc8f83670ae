"""PETSc options under a prefix, present in the database only while we need them."""

import re
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ...support.errors import InputError, SolverError
from ..algebra.formats import read_options

DEFAULT_PREFIX = "scm_"

#: All that reaches a proof: printing, ordering, workspace, and how the work is spread. Any other
#: option, known today or not, might factorise another matrix than the one that was given.
_HARMLESS = {
    *(f"mat_mumps_icntl_{number}" for number in (1, 2, 3, 4, 7, 14, 22, 23, 28, 29)),
    *("mat_mumps_ooc_tmpdir", "mat_mumps_use_omp_threads"),
    *(f"mat_superlu_dist_{name}" for name in ("colperm", "r", "c")),
}
#: Nobody can set an option under a prefix that they cannot know.
_SEALED_PREFIX = f"scm{uuid.uuid4().hex}_"


class Options:
    """A call's `petsc_options`. The command line wins over them, and they win over our defaults."""

    def __init__(self, given: Mapping[str, Any] | None, prefix: str | None) -> None:
        if not isinstance(given, Mapping | None) or not isinstance(prefix, str | None):
            raise InputError("petsc_options must be a dict, and petsc_options_prefix a string")
        self.prefix = prefix or DEFAULT_PREFIX
        self._given = {str(key).lstrip("-"): value for key, value in (given or {}).items()}
        self._given |= _command_line(self.prefix)
        self.unused = set(self._given)
        words = {key: None if value is None else str(value) for key, value in self._given.items()}
        database = PETSc.Options(self.prefix)
        # `getAll` cuts a value at its first space.
        self._snapshot = words | read_options(database, database.getAll())

    def snapshot(self) -> dict[str, str | None]:
        """Everything that is set under the prefix, from either source. A bare flag has `None`."""
        return dict(self._snapshot)

    @property
    def is_harmless(self) -> bool:
        """Whether the factors are the default ones, but for their order and their memory."""
        return self._snapshot.keys() <= _HARMLESS

    @property
    def has_linear_options(self) -> bool:
        """Whether any option is for the linear solvers, and not for the eigensolver."""
        return not all(key.startswith("eps_") for key in self._snapshot)

    def sealed(self) -> "Options":
        """The harmless options alone, out of reach of the command line and PETSc's database."""
        harmless = {key: value for key, value in self.snapshot().items() if key in _HARMLESS}
        self.unused -= harmless.keys()
        return Options(harmless, _SEALED_PREFIX)

    @contextmanager
    def applied(
        self, defaults: Mapping[str, Any] | None = None, forced: Mapping[str, Any] | None = None
    ) -> Iterator[None]:
        """Fill the database for the block, and turn PETSc's errors in it into ours."""
        database = PETSc.Options(self.prefix)
        forced = dict(forced or {})
        wanted = {**(defaults or {}), **self._given}
        present = {key for key in {*wanted, *forced} if database.hasName(key)}
        displaced = read_options(database, forced)
        inserted = {key: wanted[key] for key in wanted.keys() - present} | forced
        try:
            for key, value in inserted.items():
                database[key] = value
            yield
        except (PETSc.Error, SystemError) as error:
            raise self.explained(error) from error
        finally:
            # Older versions of petsc4py cannot tell which options were read.
            was_read = getattr(PETSc.Options(), "used", lambda key: True)
            self.unused -= present | {key for key in inserted if was_read(self.prefix + key)}
            for key in inserted:
                del database[key]
            for key, value in displaced.items():
                database[key] = value

    def explained(self, error: BaseException) -> SolverError:
        """The `SolverError` to raise in place of an error of PETSc's, which names the options."""
        # slepc4py can bury PETSc's error under SystemErrors.
        while isinstance(error, SystemError):
            deeper = error.__cause__ or error.__context__
            if deeper is None:
                break
            error = deeper
        return SolverError(
            f"PETSc failed with the options {self.snapshot()} under the prefix {self.prefix!r}. "
            "Check that they name solvers that this PETSc has, and that suit the operator; the "
            f"default is MUMPS. PETSc says:\n{error}"
        )


def _command_line(prefix: str) -> dict[str, str | None]:
    """The `-prefix_name value` pairs of `sys.argv`, which petsc4py reads only if asked to."""
    words = sys.argv[1:]
    options = {}
    for word, following in zip(words, [*words[1:], ""], strict=False):
        if word.startswith(f"-{prefix}"):
            is_bare_flag = re.match(r"-+[a-zA-Z]|$", following)
            options[word[1 + len(prefix) :]] = None if is_bare_flag else following
    return options
