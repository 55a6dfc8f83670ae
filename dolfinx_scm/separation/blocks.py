"""Forms that come in blocks: as nested lists, or on a `MixedFunctionSpace`."""

from collections.abc import Iterator
from itertools import product
from typing import Any, TypeAlias

import ufl

from ..support.errors import InputError

#: Where a block stands: its row and its column, or its indices in any nested lists.
Place: TypeAlias = tuple[int, ...]


def leaves(nested: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """What nested lists hold, with its place; zero blocks left out."""
    if isinstance(nested, list | tuple):
        for i, part in enumerate(nested):
            yield from leaves(part, (*place, i))
    elif not place or not (nested is None or isinstance(nested, ufl.ZeroBaseForm)):
        yield place, nested


def listed_forms(nested: Any) -> dict[Place, ufl.Form]:
    """What nested lists hold, by its place. It must all be UFL forms."""
    forms = dict(leaves(nested))
    for form in forms.values():
        if not isinstance(form, ufl.Form):
            kind = type(form).__name__
            raise InputError(
                f"separate needs a UFL form, not one compiled by fem.form; got a {kind}"
            )
    return forms


def shaped_like(nested: Any, forms: dict[Place, ufl.Form], place: Place = ()) -> Any:
    """New nested lists with these forms in their places, and `None` elsewhere."""
    if isinstance(nested, list | tuple):
        return [shaped_like(part, forms, (*place, i)) for i, part in enumerate(nested)]
    return forms.get(place)


def split_parts(form: ufl.Form) -> dict[Place, ufl.Form] | None:
    """The blocks of a form on a `MixedFunctionSpace`, or `None` if it is on another space.

    `ufl.extract_blocks` of older releases drops blocks if the form does not use every part.
    """
    parts = [argument.part() for argument in form.arguments() if argument.part() is not None]
    if not parts:
        return None
    arity = len({argument.number() for argument in form.arguments()})
    splitter = ufl.algorithms.formsplitter.FormSplitter()
    places = product(range(max(parts) + 1), repeat=arity)
    blocks = {place: splitter.split(form, *place) for place in places}
    return {place: block for place, block in blocks.items() if len(block.arguments()) == arity}
