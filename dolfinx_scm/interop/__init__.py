"""Adapters to other model-reduction libraries.

Each loads on first use, so the library itself stays optional.
"""

import typing as _typing

from ..support.lazy import load_name as _load_name

if _typing.TYPE_CHECKING:
    from . import pymor as pymor
else:

    def __getattr__(name: str) -> object:
        return _load_name(__name__, name, {"pymor": "pymor"})
