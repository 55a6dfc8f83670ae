"""Everything that differs between DOLFINx 0.9 and 0.11, and between their UFL releases."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import ufl
from dolfinx import fem

#: Keywords for `fem.form`.
Settings: TypeAlias = Mapping[str, Any]


def compile_form(form: ufl.Form, settings: Settings) -> fem.Form:
    """`fem.form`, whose positional arguments vary, and which changes the dicts it is given."""
    copies = {
        name: dict(value) if isinstance(value, Mapping) else value
        for name, value in settings.items()
    }
    return fem.form(form, **copies)


def contains(space: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Whether a condition acts on a space, or on a part of it."""
    constrained_space = getattr(bc.function_space, "_cpp_object", bc.function_space)
    return bool(space._cpp_object.contains(constrained_space))


def has_value(bc: fem.DirichletBC, constant: fem.Constant) -> bool:
    """Whether a condition takes its values from this Constant."""
    return getattr(bc.g, "_cpp_object", bc.g) is getattr(constant, "_cpp_object", None)
