"""The language of θ expressions: parsed against a whitelist, never given to `eval`."""

import ast
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..support.limits import MAX_PARAMETERS
from . import c_arithmetic

MAX_LENGTH = 100_000
MAX_DEPTH = 100
MAX_POWER = 100
MAX_INDEX = MAX_PARAMETERS - 1
#: Operands in one chain of + and −, or of * and /. Python's parser fails not far beyond.
MAX_CHAIN = 1_000

_HOW_TO_BRANCH = (
    "write a branch as conditional(mu[0] > 1, a, b); its condition compares two values by "
    "< <= > >= == or !=, and conditions are joined by and, or and not"
)


def _erf(x: Any) -> Any:
    from scipy.special import erf  # Imported late: it would triple the package's import time.

    return erf(x)


def _bessel(kind: str, order: Any, x: Any) -> Any:
    import scipy.special

    return getattr(scipy.special, f"{kind.lower()}v")(order, x + 0.0)


BESSEL = {f"bessel_{kind}": partial(_bessel, kind) for kind in "JYIK"}

# Adding 0.0 clears a negative zero, so that the negative real axis has one side of a branch cut.
_ANY_ARGUMENT: dict[str, Callable[..., Any]] = {
    "sqrt": lambda z: np.sqrt(z + 0.0),
    "log": lambda z: np.log(z + 0.0),
    "abs": np.abs,
    **BESSEL,
    **{
        name: getattr(np, name)
        for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "real", "imag", "conj")
    },
}
_REAL_ARGUMENT: dict[str, Callable[..., Any]] = {
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "log10": np.log10,
    "log2": np.log2,
    "erf": _erf,
    "sign": np.sign,
    "step": lambda x: np.heaviside(x, 0.0),
    "atan2": lambda y, x: np.arctan2(y + 0.0, x),
    "min": np.minimum,
    "max": np.maximum,
}
_TWO_ARGUMENTS = {"atan2", "min", "max", *BESSEL, *c_arithmetic.TWO_ARGUMENTS}
_FUNCTIONS = _ANY_ARGUMENT | _REAL_ARGUMENT | c_arithmetic.FUNCTIONS
_ALIASES = {
    "ln": "log",
    **{f"arc{name[1:]}": name for name in _REAL_ARGUMENT if name.startswith("a")},
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_CHAINS = (ast.Add, ast.Sub), (ast.Mult, ast.Div)
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}

COMPARISONS = frozenset(_COMPARISONS.values())

#: A condition is 1 where it holds, 0 where it fails, and this where that cannot be told. So
#: `mu[0] > 0 and log(mu[0]) < 1` fails for a negative parameter, whatever its second half is.
UNDECIDED = 0.5
LOGIC: Mapping[str, Callable[..., Any]] = {
    "and": lambda *conditions: reduce(np.minimum, conditions),
    "or": lambda *conditions: reduce(np.maximum, conditions),
    "not": partial(operator.sub, 1),
}


def _comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda x, y: np.where(np.isnan(x) | np.isnan(y), UNDECIDED, holds(x, y))[()]


def _conditional(condition: Any, true: Any, false: Any) -> Any:
    """A selection, so nothing of the other branch reaches the result: no NaN, and no rounding."""
    return np.where(condition == 1, true, np.where(condition == 0, false, np.nan))[()]


NUMPY: Mapping[str, Callable[..., Any]] = {
    **_FUNCTIONS,
    **LOGIC,
    "conditional": _conditional,
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": lambda base, exponent: (base + 0.0) ** exponent,
    "negative": operator.neg,
}


@dataclass(frozen=True)
class Node:
    """A parsed expression: a `"number"`, a `"mu"` entry, or an operation on other nodes.

    A `"chain"` joins its operands from left to right, by the operators in its `value`.
    """

    name: str
    operands: tuple["Node", ...] = ()
    value: Any = None
    is_complex: bool = False

    def evaluate(self, mu: Any, operations: Mapping[str, Callable[..., Any]] = NUMPY) -> Any:
        """The value for parameters `mu[i]`, in the arithmetic given by `operations`."""
        if self.name == "number":
            return self.value
        if self.name == "mu":
            return mu[self.value]
        if self.name == "chain":
            result = self.operands[0].evaluate(mu, operations)
            for name, operand in zip(self.value, self.operands[1:], strict=True):
                result = operations[name](result, operand.evaluate(mu, operations))
            return result
        return operations[self.name](*[each.evaluate(mu, operations) for each in self.operands])

    def parameters(self) -> set[int]:
        """The indices of the entries of `mu` that occur in the expression."""
        if self.name == "mu":
            return {int(self.value)}
        return set().union(*(operand.parameters() for operand in self.operands))

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def branches(self, mu: Any, reached: Any) -> Iterator[Any]:
        """For each branch of each conditional, flags for the `reached` points that take it."""
        flags = [reached] * len(self.operands)
        if self.name == "conditional":
            condition = self.operands[0].evaluate(mu)
            flags[1:] = reached & (condition == 1), reached & (condition == 0)
            yield from flags[1:]
        for operand, reaches_operand in zip(self.operands, flags, strict=True):
            yield from operand.branches(mu, reaches_operand)


def plain_name(name: str) -> str:
    """The operation that differs from this one only in rounding, or on a branch cut."""
    return c_arithmetic.PLAIN_NAMES.get(name, name)


def parse(text: str) -> Node:
    """Parse one expression. Parts without `mu` are folded into numbers."""
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is longer than {MAX_LENGTH} characters")
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _convert(ast.parse(text.strip(), mode="eval").body, MAX_DEPTH)
    except (RecursionError, MemoryError):
        reason = f"it is nested deeper than {MAX_DEPTH} levels, or chains over {MAX_CHAIN} operands"
    except SyntaxError as error:
        reason = error.msg
    except (ValueError, OverflowError) as error:
        reason = str(error)
    raise InputError(f"theta expression {text[:80]!r} is not valid: {reason}")


def _convert(node: ast.expr, depth: int) -> Node:
    """The `Node` of a value in Python's syntax tree, which may nest `depth` more levels."""
    if depth < 0:
        raise RecursionError
    match node:
        case ast.Constant(value=int() | float() | complex() as value) if type(value) is not bool:
            return _number(np.array(value * 1.0)[()])
        case ast.Name(id="pi"):
            return _number(np.float64(np.pi))
        case ast.Subscript(value=ast.Name(id="mu"), slice=ast.Constant(value=int(index))):
            if isinstance(index, bool) or index > MAX_INDEX:
                raise InputError(f"an index into mu must be an integer up to {MAX_INDEX}")
            return Node("mu", value=index)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _convert(operand, depth - 1)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _apply("negative", [operand], depth)
        case ast.BinOp(left=ast.BinOp(op=inner), op=op) if _chained(inner, op):
            return _chain(node, depth)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _apply(_OPERATORS[type(op)], [left, right], depth)
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write powers with **, not ^")
        case ast.Call(func=ast.Name(id="conditional"), args=[test, true, false], keywords=[]):
            branches = _convert(true, depth - 1), _convert(false, depth - 1)
            is_complex = _any_complex(branches)
            operands = _condition(test, depth - 1), *branches
            return _folded(Node("conditional", operands, is_complex=is_complex))
        case ast.Call(func=ast.Name(id="conditional")) | ast.Compare() | ast.BoolOp() | ast.IfExp():
            raise InputError(_HOW_TO_BRANCH)
        case ast.Call(func=ast.Name(id=written), args=arguments, keywords=[]):
            return _apply(_function_name(written, len(arguments)), arguments, depth)
    raise InputError(
        f"{ast.unparse(node)[:40]!r} is not allowed; "
        "use numbers, pi, mu[0], mu[1], ..., + - * / ** and elementary functions"
    )


def _function_name(written: str, num_arguments: int) -> str:
    """The name under which a function is known here. Raises if there is no such function."""
    name = _ALIASES.get(written, written)
    if name not in _FUNCTIONS:
        raise InputError(f"{written[:40]} is not one of {', '.join(sorted(_FUNCTIONS))}")
    count = 2 if name in _TWO_ARGUMENTS else 1
    if num_arguments != count:
        raise InputError(f"{name} takes {count} argument(s)")
    return name


def _condition(node: ast.expr, depth: int) -> Node:
    """The `Node` of a condition in Python's syntax tree."""
    if depth < 0:
        raise RecursionError
    match node:
        case ast.BoolOp(op=op, values=parts):
            name = "and" if isinstance(op, ast.And) else "or"
            return _folded(Node(name, tuple(_condition(part, depth - 1) for part in parts)))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _folded(Node("not", (_condition(operand, depth - 1),)))
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
            sides = _convert(left, depth - 1), _convert(right, depth - 1)
            if _any_complex(sides):
                raise InputError("a condition compares real values only; use real() or abs()")
            return _folded(Node(_COMPARISONS[type(op)], sides))
    raise InputError(_HOW_TO_BRANCH)


def _chained(first: ast.operator, second: ast.operator) -> bool:
    return any(isinstance(first, kind) and isinstance(second, kind) for kind in _CHAINS)


def _chain(last: ast.BinOp, depth: int) -> Node:
    """The `Node` of a + b − c + …, or of such a product. It counts as one level of nesting."""
    links = [last]
    first = last.left
    while isinstance(first, ast.BinOp) and _chained(first.op, last.op):
        links.append(first)
        first = first.left
    if len(links) >= MAX_CHAIN:
        raise RecursionError
    links.reverse()
    terms = [first, *(link.right for link in links)]
    operands = tuple(_convert(term, depth - 1) for term in terms)
    names = tuple(_OPERATORS[type(link.op)] for link in links)
    return _folded(Node("chain", operands, names, _any_complex(operands)))


def _folded(node: Node) -> Node:
    """The node, or its value if all its operands are numbers."""
    if all(operand.name == "number" for operand in node.operands):
        return _number(node.evaluate(()))
    return node


def _any_complex(nodes: Iterable[Node]) -> bool:
    return any(node.is_complex for node in nodes)


def _apply(name: str, arguments: list[ast.expr], depth: int) -> Node:
    """The `Node` of an operator or a function, whose arguments must suit it."""
    operands = tuple(_convert(argument, depth - 1) for argument in arguments)
    is_complex = _any_complex(operands)
    if is_complex and (name in _REAL_ARGUMENT or name in c_arithmetic.REAL_ARGUMENTS):
        raise InputError(f"{name} takes real arguments only")
    if name in BESSEL and (operands[0].name != "number" or operands[0].is_complex):
        raise InputError(f"the order of {name} must be a real number")
    if name == "**" and operands[1].name == "number" and abs(operands[1].value) > MAX_POWER:
        raise InputError(f"a constant power may be at most {MAX_POWER} in size")
    if name in ("abs", "real", "imag"):
        is_complex = False
    elif name == "complex":
        is_complex = True
    return _folded(Node(name, operands, is_complex=is_complex))


def _number(value: Any) -> Node:
    if not np.isfinite(value):
        raise InputError("it holds a constant that is not finite")
    return Node("number", value=value, is_complex=np.iscomplexobj(value))
