"""Adapters to other model-reduction libraries."""

from ..support.lazy import load_name as _load_name


def __getattr__(name: str) -> object:
    return _load_name(__name__, name, {"pymor": "pymor"})
