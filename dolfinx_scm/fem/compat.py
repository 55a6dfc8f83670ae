"""Everything that differs between DOLFINx 0.9 and 0.11, and between their UFL releases."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem


def compile_form(form: ufl.Form, settings: Mapping[str, Any]) -> fem.Form:
    """`fem.form`, whose positional arguments vary, and which changes the dicts it is given."""
    copies = {name: dict(x) if isinstance(x, Mapping) else x for name, x in settings.items()}
    return fem.form(form, **copies)


def contains(space: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Whether a condition acts on a space, or on a subspace of it."""
    own = bc.function_space
    return bool(space._cpp_object.contains(getattr(own, "_cpp_object", own)))


def has_value(bc: fem.DirichletBC, constant: fem.Constant) -> bool:
    """Whether a condition takes its values from this Constant."""
    return getattr(bc.g, "_cpp_object", bc.g) is getattr(constant, "_cpp_object", None)
