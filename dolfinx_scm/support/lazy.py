"""Names that need an optional dependency, and so load on first use."""

from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

from .errors import explain_missing_imports

#: The packages that these names need. All other names need the whole of `_STACK`.
_NEEDS = {"plot": ["matplotlib"], "rb": [], "interop": []}
_STACK = ["dolfinx", "mpi4py", "petsc4py", "slepc4py"]


def load_name(package: str, name: str, homes: Mapping[str, str]) -> object:
    """A package's `__getattr__`. `homes` gives each name's module; a submodule is its own home."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    with explain_missing_imports(f"{package}.{name}"):
        module = import_module(f".{homes[name]}", package)
    return module if homes[name] == name else getattr(module, name)


def usable_names(public: list[str], homes: Mapping[str, str]) -> list[str]:
    """A package's `__dir__`. It leaves out what cannot load, since `help` reads every name."""
    lazy = [name for name in homes if all(map(_is_installed, _NEEDS.get(name, _STACK)))]
    eager = set(public) - set(homes)
    return sorted(eager.union(lazy))


def _is_installed(module: str) -> bool:
    with suppress(ImportError, ValueError):
        return find_spec(module) is not None
    return False
