"""Keeps a script's global PETSc options from changing the format of our matrices and vectors."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

_FORMATS = ("mat_type", "mat_block_size", "mat_vec_type", "vec_type")


@contextmanager
def own_formats() -> Iterator[None]:
    """Hide for the block the options without a prefix that would change our matrices' format."""
    database = PETSc.Options()
    hidden = read_options(database, _FORMATS)
    try:
        for key in hidden:
            del database[key]
        yield
    finally:
        for key, value in hidden.items():
            database[key] = value
        read_options(database, hidden)  # Or PETSc would report them as unused.


def read_options(database: PETSc.Options, keys: Iterable[str]) -> dict[str, str | None]:
    """Those of the keys that are set, with their values. A bare flag has `None`."""
    return {key: database.getString(key) or None for key in keys if database.hasName(key)}
