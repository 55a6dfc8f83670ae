"""Takes UFL tensors apart, for the algebras that work on their scalar components."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Generic, TypeAlias, TypeVar

from ufl import classes as c

#: The indices of one scalar entry of a tensor.
Component: TypeAlias = tuple[int, ...]
#: The value of each free index, by UFL's number for it.
Indices: TypeAlias = Mapping[int, int]
Value = TypeVar("Value")


class Components(ABC, Generic[Value]):
    """Gives each scalar component of an expression a value in some algebra, and remembers it.

    The expressions must have their tensor algebra lowered and their derivatives applied.
    """

    def __init__(self) -> None:
        self._cache: dict[Any, Value] = {}

    def of(self, node: Any, component: Component = (), indices: Indices | None = None) -> Value:
        """One component of `node`, with its free indices set as given."""
        indices = {i: (indices or {})[i] for i in node.ufl_free_indices}
        key = (node, component, tuple(indices.values()))
        if key not in self._cache:
            self._cache[key] = self._expand(node, component, indices)
        return self._cache[key]

    @abstractmethod
    def _expand(self, node: Any, component: Component, indices: Indices) -> Value:
        """The value of one component. Indexing and sums may be left to `_arranged`."""

    @abstractmethod
    def _add(self, values: Iterable[Value]) -> Value:
        """The sum of some values, or zero if there are none."""

    def _arranged(self, node: Any, component: Component, indices: Indices) -> Value | None:
        """The value of a node that only picks or adds components; `None` for any other."""
        first, *others = node.ufl_operands or [None]
        match node:
            case c.Zero():
                return self._add([])
            case c.Indexed():
                fixed = [
                    int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in others[0]
                ]
                return self.of(first, (*fixed, *component), indices)
            case c.ComponentTensor():
                more = dict(zip((i.count() for i in others[0]), component, strict=True))
                return self.of(first, (), {**indices, **more})
            case c.ListTensor():
                return self.of(node.ufl_operands[component[0]], component[1:], indices)
            case c.IndexSum():
                summed = others[0][0].count()
                settings = ({**indices, summed: k} for k in range(node.dimension()))
                return self._add([self.of(first, component, setting) for setting in settings])
            case c.Variable():
                return self.of(first, component, indices)
            case c.Sum():
                return self._add([self.of(each, component, indices) for each in node.ufl_operands])
        return None


def plain_numbers(array: Any) -> Any:
    """An array as a number or as nested lists, which are real unless it has an imaginary part."""
    return (array if array.imag.any() else array.real).tolist()
