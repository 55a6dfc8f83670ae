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


def split_parts(form: ufl.Form, count: int) -> dict[tuple[int, ...], ufl.Form]:
    """The blocks of a form on a `MixedFunctionSpace` with `count` parts.

    `ufl.extract_blocks` guesses the count from the parts that the form happens to use, and older
    releases then drop blocks.
    """
    arity = len({argument.number() for argument in form.arguments()})
    splitter = ufl.algorithms.formsplitter.FormSplitter()
    pairs = [(i, j) for i in range(count) for j in range(count)]
    places = pairs if arity == 2 else [(i,) for i in range(count)]
    blocks = {place: splitter.split(form, *place) for place in places}
    return {place: block for place, block in blocks.items() if len(block.arguments()) == arity}
