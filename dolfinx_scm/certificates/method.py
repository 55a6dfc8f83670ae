"""The public methods, as far as they differ in what they make of a ledger."""

from dataclasses import dataclass

#: The LP of the squared SCM has D(D + 1)/2 dimensions, and its work arrays the square of that.
MOST_SQUARED_TERMS = 24


@dataclass(frozen=True)
class Method:
    """A choice of patches. The function that goes with it is in `methods`.

    Attributes:
        name: The public function's name, which files store.
        global_patch: The patch that has no control point: `"coercive"`, `"squared"` or `None`.
        natural: Whether each β that is solved for opens a natural-norm patch.
        bounds_alpha: Whether the constant is α, not β.
        most_terms: The most real terms that it takes, if it has a limit of its own.
    """

    name: str
    global_patch: str | None
    natural: bool = False
    bounds_alpha: bool = False
    most_terms: int | None = None


CERTIFY = Method("certify", "coercive", natural=True)
COERCIVE = Method("coercive_scm", "coercive", bounds_alpha=True)
CNNSCM = Method("cnnscm", None, natural=True)
NNSCM = Method("nnscm", None, natural=True)
SQUARED = Method("squared_scm", "squared", most_terms=MOST_SQUARED_TERMS)

METHODS = {method.name: method for method in (CERTIFY, COERCIVE, CNNSCM, NNSCM, SQUARED)}
