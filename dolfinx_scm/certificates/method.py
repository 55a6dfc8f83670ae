"""What each method makes of a ledger."""

from dataclasses import dataclass

from .floor import Floor
from .patches.coercive import CoerciveFloor
from .patches.squared import MAX_SIZE, SquaredFloor


@dataclass(frozen=True)
class Method:
    """A choice of floors. The step that goes with it is in `offline`.

    Attributes:
        name: The public function's name, which files store.
        shared: The floor that has no control point.
        natural: Whether each β that is solved for opens a natural-norm floor.
        bounds_alpha: Whether the constant is α, not β.
        most_terms: The most real terms that it takes, if it has a limit of its own.
    """

    name: str
    shared: type[Floor] | None
    natural: bool = False
    bounds_alpha: bool = False
    most_terms: int | None = None


CERTIFY = Method("certify", CoerciveFloor, natural=True)
COERCIVE = Method("coercive_scm", CoerciveFloor, bounds_alpha=True)
CNNSCM = Method("cnnscm", None, natural=True)
NNSCM = Method("nnscm", None, natural=True)
SQUARED = Method("squared_scm", SquaredFloor, most_terms=MAX_SIZE)

METHODS = {method.name: method for method in (CERTIFY, COERCIVE, CNNSCM, NNSCM, SQUARED)}
