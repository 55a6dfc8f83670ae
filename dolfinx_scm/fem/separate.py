"""`separate`, with the one thing that it may need of the mesh: the normal of a straight side."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..parameters.failures import has_root_off_axis
from ..separation.expansion import Arithmetic
from ..separation.separate import NotAffineError, separated
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.algebra.sparse import IS_COMPLEX, SCALAR, total

#: How far the normal may vary on a straight side.
_STRAIGHT = 1e-10


def separate(form: Any, parameters: Any) -> tuple[list[Any], list[str]]:
    """Write a form as Σ θ_q(μ) forms[q], with as few terms as it can find.

    Parameters are taken to be real, and their Constants are neither read nor changed. Any other
    Constant stays in the forms; one that shares a function with a parameter, as c in exp(cμ),
    enters θ with its present value. When the two lists are assembled as they are, their sum is
    checked against the form.

    In a complex build a root, a logarithm or a power of real parameters counts as real, so its θ is
    not finite where the argument is negative. `interpolate_operator` takes such a form.

    It is collective only for a form that is affine because the normal is constant on a side.

    Args:
        form: A bilinear or linear UFL form, or a nested list of blocks.
        parameters: A `fem.Constant` of any shape, or a list of them. μ is their entries in order.

    Returns:
        The forms without parameters, and θ as a list of expressions.

    Raises:
        InputError: If the form has no such expansion. `interpolate_operator` takes it then.

    Example:
        >>> forms, theta = scm.separate(a, mu)
        >>> theta
        ['1', 'mu[0]']
    """
    return separated(form, parameters, Arithmetic(IS_COMPLEX), _constant_normal)


def separated_if_affine(
    form: Any, parameters: Any, ranges: Array
) -> tuple[list[Any], list[str]] | None:
    """What `separate` returns, or `None` if the form is not affine.

    In a complex build, roots are read as complex if one of them is not real on all of the box
    `ranges`, which all ranks share.
    """
    try:
        forms, theta = separate(form, parameters)
        if IS_COMPLEX and has_root_off_axis(theta, ranges):
            arithmetic = Arithmetic(IS_COMPLEX, has_complex_roots=True)
            return separated(form, parameters, arithmetic, _constant_normal)
    except NotAffineError:
        return None
    return forms, theta


def _constant_normal(integral: ufl.Integral) -> Array:
    """The normal on the facets of an integral. Raises unless it is constant. Collective."""
    domain = integral.ufl_domain()
    tag = integral.subdomain_id()
    side = ufl.ds(tag, domain=domain, subdomain_data=integral.subdomain_data(), degree=4)
    normal = ufl.FacetNormal(domain)
    comm = domain.ufl_cargo().comm
    offset = fem.Constant(domain, np.zeros(len(normal), SCALAR))
    square = fem.form(ufl.inner(normal - offset, normal - offset) * side)

    def misfit(vector: Array) -> float:
        offset.value = vector
        return float(total(comm, np.real(fem.assemble_scalar(square))))

    # ∫|n − e|² = 2∫(1 − n·e) for a unit e, so one form gives the mean too.
    units = np.eye(len(normal))
    area = misfit(np.zeros(len(normal)))
    mean = np.array([misfit(-unit) - misfit(unit) for unit in units])
    mean = np.round(mean / np.linalg.norm(mean), 13) if mean.any() else units[0]
    if misfit(mean) > _STRAIGHT**2 * area:
        name = "the boundary" if tag == "everywhere" else f"the side ds({tag})"
        raise InputError(
            f"It would be if the normal were constant, but {name} is not straight: "
            "give each straight side its own tag"
        )
    return np.asarray(mean)
