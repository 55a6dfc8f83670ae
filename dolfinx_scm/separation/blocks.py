"""Forms that come in blocks: as nested lists, or on a `MixedFunctionSpace`."""

from collections.abc import Iterator
from itertools import product
from typing import Any, TypeAlias

import ufl

from ..support.errors import InputError

Place: TypeAlias = tuple[int, ...]


def leaves(given: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """What nested lists hold, with its place; zero blocks left out."""
    if isinstance(given, list | tuple):
        for i, part in enumerate(given):
            yield from leaves(part, (*place, i))
    elif not place or not (given is None or isinstance(given, ufl.ZeroBaseForm)):
        yield place, given


def listed_forms(given: Any) -> dict[Place, ufl.Form]:
    """The `leaves`, which must be forms."""
    forms = dict(leaves(given))
    for form in forms.values():
        if not isinstance(form, ufl.Form):
            kind = type(form).__name__
            raise InputError(
                f"separate needs a UFL form, not one compiled by fem.form; got a {kind}"
            )
    return forms


def shaped_like(given: Any, forms: dict[Place, ufl.Form], place: Place = ()) -> Any:
    """New nested lists with these forms in their places, and `None` elsewhere."""
    if isinstance(given, list | tuple):
        return [shaped_like(part, forms, (*place, i)) for i, part in enumerate(given)]
    return forms.get(place)


def split_parts(form: ufl.Form) -> dict[Place, ufl.Form] | None:
    """The blocks of a form on a `MixedFunctionSpace`, or `None` if it is on another space.

    `ufl.extract_blocks` of older releases drops blocks if the form does not use every part.
    """
    parts = [x.part() for x in form.arguments() if x.part() is not None]
    if not parts:
        return None
    arity = len({argument.number() for argument in form.arguments()})
    splitter = ufl.algorithms.formsplitter.FormSplitter()
    places = product(range(max(parts) + 1), repeat=arity)
    blocks = {place: splitter.split(form, *place) for place in places}
    return {place: block for place, block in blocks.items() if len(block.arguments()) == arity}
