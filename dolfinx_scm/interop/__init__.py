"""Adapters to other model-reduction libraries."""

import typing as _typing

from ..support.lazy import load_name as _load_name

if _typing.TYPE_CHECKING:
    from . import pymor as pymor
else:

    def __getattr__(name: str) -> object:
        return _load_name(__name__, name, {"pymor": "pymor"})
