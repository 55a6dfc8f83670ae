"""The comparison itself: at which points it is made, and how much of a difference is rounding."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...parameters.points import format_points
from ...parameters.switches import Switches
from ...parameters.theta import Theta
from ...support.arrays import EPS, Array
from ...support.errors import InputError
from ...truth.algebra.collective import together, warn
from ...truth.algebra.sparse import Rows, total
from ..forms import CompiledForm
from .culprit import describe_culprit
from .frozen_form import FrozenForm
from .probes import Probes

#: The terms may differ from their form by this share of each row.
MISFIT = 1e-9
#: A row whose integrals vanish holds only their rounding. So no row counts as smaller than this
#: share of the largest in its pair of fields.
_LEAST_IN_FIELD = 1e-3
#: Nor does a row count as smaller than this share of the largest in the whole form.
_LEAST_IN_FORM = 16 * EPS / MISFIT


class NonAffinePart(Protocol):
    """The part of a form that is interpolated. The methods are collective."""

    def exact(self, mu: Array) -> Iterator[CompiledForm]:
        """Forms that add up to this part at a point, as it was read but not yet interpolated."""

    def undecided(self, mu: Array) -> Iterator[CompiledForm]:
        """Forms on just the quadrature points where rounding decides which branch is taken."""


class CheckedForm:
    """A `WholeForm`, with what its terms make of some probes. All methods are collective.

    Args:
        form: The user's form.
        theta: The expressions of all terms, the affine ones first.
        non_affine: What was read of the rest of the form, if there is any.
        is_stale: Whether θ may hold an earlier value of a Constant. A difference is then a warning.
    """

    def __init__(
        self,
        form: FrozenForm,
        theta: Sequence[str],
        non_affine: NonAffinePart | None = None,
        is_stale: bool = False,
    ) -> None:
        self._form = form
        self.comm = form.sides[0].comm
        self.centre = form.centre
        self.theta = Theta(theta, len(theta))
        self._switches = Switches(theta)
        self._non_affine = non_affine
        self._is_stale = is_stale
        self._has_warned = False
        self._probes = Probes(form.sides)
        #: The image of each affine term, as a column.
        self._images = scipy.sparse.csc_matrix((self._probes.image_size, 0))
        #: The sums of the moduli that went into each entry of the images.
        self._sizes = self._images
        self._compared_points: set[bytes] = set()
        self._compared_boxes: list[Array] = []
        #: At how many points DOLFINx's form and θ were finite, so that they could be compared.
        self.num_comparisons = 0

    def record(self, affine_terms: Iterable[Rows]) -> None:
        """Keep the images of the affine terms, which are given by their whole rows."""
        for _ in self.recorded(affine_terms):
            pass

    def recorded(self, affine_terms: Iterable[Rows]) -> Iterator[Rows]:
        """Do what `record` does, and pass each term on, so that only one is held at a time."""
        images = [self._images]
        sizes = [self._sizes]
        for rows in affine_terms:
            image, moduli = self._probes.images(rows)
            images.append(scipy.sparse.csc_matrix(image[:, None]))
            sizes.append(scipy.sparse.csc_matrix(moduli[:, None]))
            yield rows
        self._images = scipy.sparse.hstack(images, format="csc")
        self._sizes = scipy.sparse.hstack(sizes, format="csc")

    def term_sizes(self) -> Array:
        """The largest row of each affine term, without units."""
        columns = np.split(self._sizes.data, self._sizes.indptr[1:-1])
        local = [sizes.max(where=np.isfinite(sizes), initial=0.0) for sizes in columns]
        return np.asarray(np.max(self.comm.allgather(local), axis=0))

    def matrix(self, mu: Array) -> Rows:
        """This rank's rows of a bilinear form, with the constrained rows and columns."""
        return self._form.assemble(mu)

    def vector(self, mu: Array) -> Array:
        """This rank's entries of a linear form, with the constrained ones."""
        return np.asarray(self._form.assemble(mu).toarray()[:, 0])

    def destroy(self) -> None:
        """Free the PETSc matrices."""
        self._form.destroy()

    def compare_around(self, points: Array) -> None:
        """Compare at the corners of the points' box, on each side of each switch, and at random."""
        points = points[:, : len(self.centre)]
        if points.shape[1] < len(self.centre):
            points = np.hstack([points, np.tile(self.centre[points.shape[1] :], (len(points), 1))])
        with together(self.comm):
            chosen = self._points_to_compare(points) if self.comm.rank == 0 else []
        try:
            for mu in self.comm.bcast(chosen):
                self.compare_at(mu)
        except BaseException:
            self._compared_boxes.clear()  # The next call must fail too.
            raise

    def _points_to_compare(self, points: Array) -> list[Array]:
        """The ties among the points, and telling points of their box unless it has been seen."""
        chosen = list(self._switches.ties_among(points))
        box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        if not any(_contains(other, box) for other in self._compared_boxes):
            chosen += list(self._switches.telling_points(box))
            self._compared_boxes.append(box)
        return chosen

    def compare_at(self, mu: Array) -> None:
        """Raise unless the terms add up to the form at this point, to within rounding."""
        mu = self._form.full_point(mu)
        if self._has_warned or mu.tobytes() in self._compared_points:
            return
        theta, rounding = self.comm.bcast(self._theta_with_rounding(mu))
        if np.isfinite(theta).all():
            num_affine = self._images.shape[1]
            self._compare(mu, theta[:num_affine], rounding[:num_affine])
        self._compared_points.add(mu.tobytes())

    def _theta_with_rounding(self, mu: Array) -> tuple[Array, Array]:
        """θ, and how far it moves with the last digits of μ, a jump to one side left out.

        Beside a zero of θ, as of μ² − 2, two ways to compute it share no digit.
        """
        steps = 64 * EPS * mu * np.random.default_rng(0).uniform(-1, 1, (8, len(mu)))
        theta = self.theta.unchecked(mu[None])[0]
        with np.errstate(all="ignore"):
            ahead = abs(self.theta.unchecked(mu + steps) - theta)
            behind = abs(self.theta.unchecked(mu - steps) - theta)
        return theta, np.nan_to_num(np.fmin(ahead, behind), posinf=0.0).max(axis=0)

    def _compare(self, mu: Array, theta: Array, rounding: Array) -> None:
        """Compare at a point, given the affine terms' θ and how far rounding may have moved it."""
        difference, sizes = self._probes.images(self._form.assemble(mu))
        is_finite = np.isfinite(sizes)
        counts = [np.count_nonzero(is_finite & (sizes > 0)), np.count_nonzero(~is_finite)]
        num_usable, num_infinite = total(self.comm, counts)
        if num_infinite and not num_usable:  # DOLFINx has no truth here to compare with.
            return
        self.num_comparisons += 1

        with np.errstate(all="ignore"):
            difference = difference - self._images @ theta
            sizes = sizes + self._sizes @ abs(theta)
            allowed = self._sizes @ rounding
            if self._non_affine is not None:
                for image, moduli in self._images_of(self._non_affine.exact(mu), mu):
                    difference = difference - image
                    sizes = sizes + moduli
        scale = self._scale(sizes)
        differs = is_finite & ~(abs(difference) <= allowed + MISFIT * scale)
        if self._non_affine is not None and self._on_any_rank(differs):
            # The remainder allows for both branches where rounding decides between them.
            for _, moduli in self._images_of(self._non_affine.undecided(mu), mu):
                differs &= moduli == 0
        if self._on_any_rank(differs):
            with np.errstate(all="ignore"):
                shares = np.nan_to_num(abs(difference) / scale, nan=1.0, posinf=1.0)
            self._report(mu, np.where(differs, np.nan_to_num(difference), 0.0), shares[differs])

    def _images_of(self, parts: Iterable[CompiledForm], mu: Array) -> Iterator[tuple[Array, Array]]:
        for part in parts:
            yield self._probes.images(self._form.assemble_part(part, mu))

    def _scale(self, sizes: Array) -> Array:
        """What the difference in each entry of an image is measured against."""
        sizes = np.where(np.isfinite(sizes), sizes, 0.0)
        in_field, in_form = self._probes.largest_by_field(sizes)
        return sizes + _LEAST_IN_FIELD * in_field + _LEAST_IN_FORM * in_form

    def _on_any_rank(self, flags: Array) -> bool:
        return bool(total(self.comm, np.count_nonzero(flags)))

    def _report(self, mu: Array, difference: Array, shares: Array) -> None:
        """Raise for a difference, or warn if a Constant has changed since θ was written."""
        worst = self.comm.allreduce(float(shares.max(initial=0.0)), MPI.MAX)
        source = "interpolated terms" if self._non_affine else "terms from separate"
        message = (
            f"The {source} differ from the whole form, as DOLFINx assembles it, by a relative "
            f"{worst:.1e} at mu = {format_points(mu)}."
        )
        if self._is_stale:
            self._has_warned = True
            warn(self.comm, f"{message} Theta keeps the value that a Constant had in separate.")
            return
        raise InputError(f"{message} {describe_culprit(self._form, self._probes, mu, difference)}")


def _contains(outer: Array, inner: Array) -> bool:
    return bool((outer[:, 0] <= inner[:, 0]).all() and (inner[:, 1] <= outer[:, 1]).all())
