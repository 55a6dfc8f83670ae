"""The list of the kinds of certificate. It is the only shared file that names them."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ..support.archive import Archive
from .cells.bound import PlaneCells
from .certificate import Certificate
from .collection import Collection
from .ledger import Ledger
from .method import Method
from .patches.bound import Patches
from .patches.natural import patch_name
from .pointwise.bound import Pointwise
from .saddle.bound import SaddlePoint
from .subspace.bound import WeakModes
from .subspace.cells import SubspaceCells

#: In the order in which they are read from a file.
_CERTIFICATES: list[type[Certificate]] = [
    Patches,
    Pointwise,
    SaddlePoint,
    WeakModes,
    PlaneCells,
    SubspaceCells,
]
#: In the order in which `certify` asks them: the last serves any operator, but is the dearest.
#: They are named and not imported, since they need PETSc.
_PROVERS = [
    ("subspace", "WeakModesProver"),
    ("pointwise", "AlphaProver"),
    ("saddle", "SaddleProver"),
    ("patches", "PatchProver"),
]
_FURTHER_PROVERS: list[Any] = []
#: Files before version 4 number their struck floors. Any other number is a control point's row.
_NUMBERED_FLOORS = {-1: "global", -2: "pointwise", -3: "brezzi", -4: "min-theta"}


@contextmanager
def registered(certificate: type[Certificate], prover: Any) -> Iterator[None]:
    """Let files and `certify` know one more kind for a while. Its prover is asked first."""
    _CERTIFICATES.append(certificate)
    _FURTHER_PROVERS.append(prover)
    try:
        yield
    finally:
        _CERTIFICATES.remove(certificate)
        _FURTHER_PROVERS.remove(prover)


def provers() -> list[Any]:
    """The classes of all provers. Asking for them imports PETSc."""
    modules = [(import_module(f".{kind}.prove.prover", __package__), x) for kind, x in _PROVERS]
    return [*_FURTHER_PROVERS, *(getattr(module, name) for module, name in modules)]


def new_collection(method: Method, ledger: Ledger) -> Collection:
    """The collection that a run begins with."""
    collection = Collection(method, ledger)
    collection.add(Patches(collection))
    return collection


def unpack_certificates(file: Archive, collection: Collection) -> None:
    """Add to a collection all that a file has of the known kinds."""
    for kind in _CERTIFICATES:
        collection.add(kind.unpack(file, collection))


def floor_name(number: int) -> str:
    """The name of the floor that a file before version 4 means by a number."""
    return _NUMBERED_FLOORS.get(number, patch_name(number))
