"""Names that need an optional dependency, and so load on first use."""

from collections.abc import Mapping
from importlib import import_module

from .errors import explain_missing_imports


def load_name(package: str, name: str, homes: Mapping[str, str]) -> object:
    """A package's `__getattr__`. `homes` gives each name's module; a submodule is its own home."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    with explain_missing_imports(f"{package}.{name}"):
        module = import_module(f".{homes[name]}", package)
    return module if homes[name] == name else getattr(module, name)
