"""pyMOR operators in, and certified coercivity estimators out (docs/reduced-basis.md).

A point μ holds pyMOR's parameters in the order of their sorted names, as `Mu.to_numpy` does.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ..online.bounds import Bounds, result_of
from ..parameters.expressions import parse
from ..parameters.theta import ThetaLike
from ..support.arrays import Array
from ..support.errors import InputError, explain_missing_imports

with explain_missing_imports(__name__):
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError
    from pymor.operators.constructions import LincombOperator
    from pymor.parameters import functionals
    from pymor.parameters.base import Parameters

if TYPE_CHECKING:
    from ..truth.operator.affine import AffineOperator

__all__ = ["affine_operator", "parameter_functional"]


def affine_operator(
    operator: Any,
    product: Any = None,
    *,
    parameters: Mapping[str, int] | None = None,
    dirichlet_dofs: Sequence[int] | Array | None = None,
    comm: Any = None,
) -> "AffineOperator":
    """The `AffineOperator` of a pyMOR `LincombOperator` whose terms have matrices.

    θ becomes expressions where pyMOR's coefficients allow, and otherwise a picklable callable.

    Args:
        operator: The operator. If it is not square, both norms are the Euclidean ones.
        product: The inner product; `None` is the Euclidean one.
        parameters: The parameters that μ holds; by default the operator's own.
        dirichlet_dofs: Unknowns to remove. pyMOR keeps them as unit rows, which can lower β. The
            bounds then hold for errors that vanish there, as with zero Dirichlet values.
        comm: The ranks to work on. By default only the calling one, because under `mpiexec`
            pyMOR keeps all others in an event loop of its own.

    Returns:
        The `AffineOperator`.

    Raises:
        InputError: If the operator is of another kind, or the product does not fit it.

    Example:
        >>> from pymor import basic as pm
        >>> terms = [pm.NumpyMatrixOperator(np.eye(2))] * 2
        >>> theirs = pm.LincombOperator(terms, [1.0, pm.ProjectionParameterFunctional("k")])
        >>> scm.interop.pymor.affine_operator(theirs).size
        2
    """
    with explain_missing_imports(f"{__name__}.affine_operator"):
        from mpi4py import MPI

        from ..truth.operator.affine import AffineOperator

    if not isinstance(operator, LincombOperator):
        raise InputError(f"expected a pyMOR LincombOperator; got {type(operator).__name__}")
    layout = Parameters(operator.parameters if parameters is None else parameters)
    if not operator.parameters <= layout:
        raise InputError(f"parameters must include the operator's, {operator.parameters}")
    free = _free_unknowns(operator, product, dirichlet_dofs)
    rows = free if operator.range.dim == operator.source.dim else slice(None)
    terms, factors = zip(*_terms(operator, ()), strict=True)
    return AffineOperator(
        [_matrix(term)[rows][:, free] for term in terms],
        _theta(factors, layout),
        inner_product=None if product is None else _matrix(product)[free][:, free],
        comm=comm or MPI.COMM_SELF,
    )


def parameter_functional(bounds: Bounds, parameters: Mapping[str, int]) -> Any:
    """`bounds.lower` for pyMOR, as for a reductor's `coercivity_estimator=`.

    Args:
        bounds: The bounds.
        parameters: Those of `affine_operator`, which by default are `operator.parameters`.

    Returns:
        A picklable `ParameterFunctional`.

    Raises:
        InputError: If the bounds have another number of parameters.

    Example:
        >>> estimator = scm.interop.pymor.parameter_functional(bounds, {"k": 1})
        >>> float(estimator(estimator.parameters.parse(0.5))) == bounds.lower(0.5)
        True
    """
    layout = Parameters(parameters)
    size = len(result_of(bounds).record.ranges)
    if layout.dim != size:
        raise InputError(f"the bounds take {size} parameter(s), but {layout} has {layout.dim}")
    return _LowerBound(bounds, layout)


class _LowerBound(functionals.GenericParameterFunctional):
    """The lower bound as a pyMOR functional, which pickles as the call that made it."""

    def __init__(self, bounds: Bounds, parameters: Any, name: str = "certified lower bound"):
        super().__init__(partial(_lower, bounds, sorted(parameters)), parameters, name=name)
        self.bounds = bounds

    def __reduce__(self) -> tuple[Any, ...]:
        return parameter_functional, (self.bounds, dict(self.parameters))


def _lower(bounds: Bounds, names: list[str], mu: Any) -> np.float64:
    """The lower bound at pyMOR's parameter values. Pickles of version 0.1 name this function."""
    point = np.concatenate([mu[name] for name in names])
    return np.float64(bounds.lower(point if len(point) > 1 else point[0]))


def _free_unknowns(operator: Any, product: Any, dirichlet_dofs: Any) -> Array:
    """The unknowns that stay. Raises if the product or the dofs do not fit the operator."""
    size = operator.source.dim
    height = operator.range.dim
    if height != size and (product is not None or dirichlet_dofs is not None):
        raise InputError(
            f"with product or dirichlet_dofs the operator must be square, but it maps {size} "
            f"unknowns to {height}. Pass its matrices and both norms to AffineOperator"
        )
    if product is not None:
        shape = (product.range.dim, product.source.dim)
        if shape != (size, size):
            raise InputError(f"product must have the operator's shape, {(size, size)}; got {shape}")
    try:
        return np.delete(np.arange(size), [] if dirichlet_dofs is None else dirichlet_dofs)
    except (IndexError, ValueError) as error:
        raise InputError(f"dirichlet_dofs must be indices of the {size} unknowns") from error


def _terms(operator: Any, factors: tuple[Any, ...]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """The operators at the leaves of nested combinations, each with its coefficients."""
    if isinstance(operator, LincombOperator):
        for term, factor in zip(operator.operators, operator.coefficients, strict=True):
            yield from _terms(term, (*factors, factor))
    else:
        yield operator, factors


def _matrix(operator: Any) -> Any:
    """The SciPy matrix of an operator without parameters, which may itself be a combination."""
    if operator.parametric or not operator.linear:
        raise InputError(f"{operator.name} must be linear and free of parameters")
    leaves = _terms(operator.assemble(), ())
    parts = [np.prod(factors) * _leaf_matrix(term) for term, factors in leaves]
    return sum(parts[1:], parts[0])


def _leaf_matrix(term: Any) -> Any:
    """The SciPy matrix of a single operator, also of one on FEniCSx vectors."""
    stored: Any = getattr(term, "matrix", None)
    if hasattr(stored, "getValuesCSR"):
        if stored.getComm().getSize() > 1:
            raise InputError(f"{term.name} is distributed; pass its matrix to AffineOperator")
        starts, columns, values = stored.getValuesCSR()
        matrix = scipy.sparse.csr_matrix((values, columns, starts), stored.getSize())
    else:
        try:
            matrix = scipy.sparse.csr_matrix(to_matrix(term, format="csr"))
        except (NoMatchingRuleError, NotImplementedError) as error:
            raise InputError(f"pyMOR cannot give a matrix for {term.name}: {error}") from error
    shape = (term.range.dim, term.source.dim)
    if matrix.shape != shape:
        raise InputError(f"the matrix of {term.name} has shape {matrix.shape}, not {shape}")
    return matrix


def _theta(factors: tuple[tuple[Any, ...], ...], layout: Any) -> ThetaLike:
    """θ from the factors of each term: as expressions if all can be written so, else a callable."""
    translator = _Translator(layout)
    expressions = [translator.product(of_term) for of_term in factors]
    try:
        for expression in expressions:
            parse(expression)
    except InputError:
        return partial(_evaluate, factors, layout)
    return expressions


def _evaluate(factors: tuple[tuple[Any, ...], ...], layout: Any, point: Array) -> list[complex]:
    """θ at one point, as pyMOR computes it. Pickled bounds name this function."""
    mu = layout.parse(point)
    return [
        np.prod([factor(mu) if callable(factor) else factor for factor in of_term])
        for of_term in factors
    ]


class _Translator(ast.NodeTransformer):
    """Writes pyMOR's coefficients in the language of θ expressions.

    What cannot be written there becomes a text that `parse` refuses.
    """

    def __init__(self, layout: Any) -> None:
        self._layout = layout
        #: Where the entries of each of pyMOR's parameters begin in μ.
        self._starts: dict[str, int] = {}
        start = 0
        for name in sorted(layout):
            self._starts[name] = start
            start += layout[name]

    def product(self, factors: Sequence[Any]) -> str:
        """The product of some numbers and parameter functionals."""
        return "*".join(self._text(factor) for factor in factors)

    def _text(self, factor: Any) -> str:
        if not callable(factor):
            return f"({factor})"
        # A subclass may compute something else, so only the exact types are read.
        kind = type(factor)
        if kind is functionals.ConstantParameterFunctional:
            return self._text(factor.constant_value)
        if kind is functionals.ProjectionParameterFunctional:
            return f"mu[{self._starts[factor.parameter] + (factor.index or 0)}]"
        if kind is functionals.ExpressionParameterFunctional:
            return f"({ast.unparse(self.visit(ast.parse(factor.expression.strip())))})"
        if kind is functionals.ProductParameterFunctional:
            return self.product(factor.factors)
        if kind is functionals.LincombParameterFunctional:
            pairs = zip(factor.coefficients, factor.functionals, strict=True)
            return "(" + " + ".join(self.product(pair) for pair in pairs) + ")"
        return "?"

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        """Turn pyMOR's `name[i]` into an entry of μ."""
        name = getattr(node.value, "id", None)
        index = ast.unparse(node.slice)
        if name not in self._starts or not re.fullmatch(r"-?\d+", index):
            return ast.Name("unknown")
        number = self._starts[name] + range(self._layout[name])[int(index)]
        return ast.parse(f"mu[{number}]", mode="eval").body

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Make any other use of a parameter invalid."""
        return ast.Name("unknown") if node.id in self._starts else node
