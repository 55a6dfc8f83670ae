"""All that a run has established: its ledger, and one certificate of each kind that it has used."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from ..support.arrays import Array
from .certificate import DEAR, Certificate
from .false_values import refuted
from .floor import Floor
from .ledger import Ledger
from .method import Method

SomeCertificate = TypeVar("SomeCertificate", bound=Certificate)


class Collection:
    """Iterating gives the certificates that are in use, the cheapest first.

    Attributes:
        struck: The names of the certificates, and of their parts, that a vector has refuted.
    """

    def __init__(self, method: Method, ledger: Ledger, struck: Iterable[str] = ()) -> None:
        self.method = method
        self.ledger = ledger
        self.struck = set(struck)
        self._certificates: dict[str, Certificate] = {}

    def __iter__(self) -> Iterator[Certificate]:
        in_use = (each for name, each in self._certificates.items() if name not in self.struck)
        return iter(sorted(in_use, key=lambda certificate: (certificate.cost, certificate.name)))

    def add(self, certificate: Certificate | None) -> None:
        """Take in a certificate, if there is one."""
        if certificate is None:
            return
        certificate.collection = self
        earlier = self._certificates.get(certificate.name)
        self._certificates[certificate.name] = (
            certificate if earlier is None else earlier.joined(certificate)
        )

    def get(self, kind: type[SomeCertificate]) -> SomeCertificate | None:
        """The certificate of one kind, unless there is none or it has been struck."""
        certificate = self._certificates.get(kind.name)
        is_in_use = kind.name not in self.struck
        return certificate if is_in_use and isinstance(certificate, kind) else None

    def discard(self, kind: type[Certificate]) -> None:
        """Do without the certificate of one kind, so that it can be made anew."""
        self._certificates.pop(kind.name, None)
        self.struck.discard(kind.name)

    def forget_box(self) -> None:
        """Do without all that was proved on cells."""
        for certificate in list(self):
            if certificate.is_of_box:
                self.discard(type(certificate))

    def with_struck(self) -> list[Certificate]:
        """All certificates, in use or not. A struck one still counts its eigenproblems."""
        return list(self._certificates.values())

    @property
    def cheap(self) -> list[Certificate]:
        """The certificates that are asked before the ledger's vectors."""
        return [certificate for certificate in self if certificate.cost < DEAR]

    @property
    def dear(self) -> list[Certificate]:
        """The certificates that are asked after the ledger's vectors."""
        return [certificate for certificate in self if certificate.cost >= DEAR]

    def floors(self) -> list[Floor]:
        """The floors of all certificates."""
        return [floor for certificate in self for floor in certificate.floors()]

    @property
    def vectors(self) -> Array:
        """The ledger's vectors, in the form in which they bound the method's constant."""
        return self.ledger.quotients if self.method.bounds_alpha else self.ledger.factors

    @property
    def may_be_definite(self) -> bool:
        """Whether the constant is β, and equals α wherever that is positive."""
        return self.ledger.hermitian and self.method.natural

    @property
    def count(self) -> int:
        """How many eigenproblems have been solved, in the ledger or outside it."""
        outside = sum(certificate.num_eigensolves() for certificate in self.with_struck())
        return len(self.ledger.entries) + outside

    @property
    def state(self) -> int:
        """A number that changes whenever the bounds at a point do."""
        return self.count + sum(certificate.extent for certificate in self)

    def prefix(self, count: int) -> "Collection":
        """A copy as it was after `count` eigenproblems, without what was proved on cells."""
        outside = sum(certificate.num_eigensolves(count) for certificate in self.with_struck())
        earlier = Collection(self.method, self.ledger.prefix(count - outside), self.struck)
        for certificate in self.with_struck():
            earlier.add(certificate.prefix(count, earlier))
        return earlier

    def false_values(self) -> list[tuple[Ledger, list[int]]]:
        """Each ledger, with the positions of its values that any stored vector refutes."""
        positions = set(refuted(self.ledger))
        for certificate in self:
            positions.update(certificate.refuted_entries())
        private = [(ledger, refuted(ledger)) for ledger in self._private_ledgers()]
        return [(self.ledger, sorted(positions)), *private]

    @property
    def num_refuted(self) -> int:
        """How many values have been struck from the ledgers."""
        return sum(len(ledger.refuted) for ledger in (self.ledger, *self._private_ledgers()))

    def _private_ledgers(self) -> list[Ledger]:
        return [ledger for certificate in self for ledger in certificate.private_ledgers()]
