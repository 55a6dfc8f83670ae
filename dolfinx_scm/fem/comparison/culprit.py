"""Finds the integral to blame when terms differ from their form, and says what to do about it."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_pre_traversal

from ...separation.algebra.showing import shown
from ...separation.blocks import Place
from ...separation.measures import resolved_integrals, shared_tags
from ...separation.separate import parameter_offsets
from ...support.arrays import Array
from ...truth.algebra.sparse import IS_COMPLEX, total
from .frozen_form import FrozenForm
from .probes import Probes

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
#: Each integral that is tried must be compiled, so a long form is searched only this far.
_MOST_INTEGRALS = 32


def describe_culprit(form: FrozenForm, probes: Probes, mu: Array, difference: Array) -> str:
    """Name the integral whose image is most like the `difference` in the probes'. Collective."""
    comm = form.sides[0].comm
    # Integrals that hold a parameter are the likelier cause, and so come first.
    suspects = sorted(_integrals(form), key=lambda pair: not _holds_parameters(pair[1], form))
    suspects = suspects[:_MOST_INTEGRALS]
    difference = difference / _peak(comm, abs(difference))
    scores = []
    for place, integral in suspects:
        compiled = form.compile({place: ufl.Form([integral])})
        image, sizes = probes.images(form.assemble_part(compiled, mu))
        moduli = abs(np.nan_to_num(image) / _peak(comm, np.nan_to_num(sizes)))
        overlap, square = total(comm, [moduli @ abs(difference), moduli @ moduli])
        likeness = overlap / square**0.5 if square else 0.0
        scores.append((likeness > 0 and _holds_parameters(integral, form), likeness))
    place, integral = suspects[comm.bcast(scores.index(max(scores)))]

    integrand = shown(integral.integrand(), parameter_offsets(form.parameters))
    has_blocks = any(max(each) > 0 for each in form.blocks)
    block = f", in block {list(place)}" if has_blocks else ""
    advice = _advice(integral, form.blocks[place])
    return f"The likeliest cause is ({integrand})*{_measure_name(integral)}{block}. {advice}"


def _peak(comm: MPI.Intracomm, sizes: Array) -> float:
    """The largest size on any rank, or 1 if all are zero."""
    return float(max(comm.allgather(sizes.max(initial=0.0)))) or 1.0


def _measure_name(integral: ufl.Integral) -> str:
    name = _MEASURES.get(integral.integral_type(), integral.integral_type())
    tag = integral.subdomain_id()
    return name if tag == "everywhere" else f"{name}({tag})"


def _integrals(form: FrozenForm) -> Iterator[tuple[Place, ufl.Integral]]:
    """Each integral with its block, and with the tags that it may take from the others."""
    for place, block in form.blocks.items():
        tags = shared_tags(block)
        for integral in block.integrals():
            if not ufl.algorithms.expand_derivatives(ufl.Form([integral])).empty():
                data = tags.get((integral.ufl_domain(), integral.integral_type()))
                yield place, integral.reconstruct(subdomain_data=data)


def _holds_parameters(integral: ufl.Integral, form: FrozenForm) -> bool:
    return not set(form.parameters).isdisjoint(ufl.Form([integral]).constants())


def _advice(integral: ufl.Integral, block: ufl.Form) -> str:
    """What to do about an integral of this block that DOLFINx reads in another way than we do."""
    nodes = list(unique_pre_traversal(integral.integrand()))
    bessel_functions = [node for node in nodes if isinstance(node, c.BesselFunction)]
    if any(float(node.ufl_operands[0]) % 1 for node in bessel_functions):
        return (
            "DOLFINx knows Bessel functions of whole orders only, and cuts any other order off. "
            "Write one of half an odd order with sin and cos. If its argument holds only "
            "parameters, you can also pass the terms and theta to assemble_operator by hand, "
            "where bessel_J takes any order"
        )
    if bessel_functions and IS_COMPLEX:
        return (
            "DOLFINx knows Bessel functions of real arguments only, and drops an imaginary part. "
            "If the argument holds only parameters, pass the terms and theta to assemble_operator "
            "by hand, where bessel_J takes a complex one"
        )
    degrees = _degrees_beside(integral, block)
    if len(degrees) > 1 and degrees[0] <= 1:
        name = _MEASURES.get(integral.integral_type(), integral.integral_type())
        return (
            f"The form has {name} with the quadrature degrees {', '.join(map(str, degrees))}. If a "
            "rule of one point stands beside another rule, DOLFINx's form compiler may take values "
            "from the wrong one, and then the integrals do not add up. Use one degree for each "
            "measure"
        )
    return (
        "Give each integral its quadrature degree and its tags, and keep mu away from where a "
        "condition ties or a root changes its branch. Or write the terms and theta by hand"
    )


def _degrees_beside(integral: ufl.Integral, block: ufl.Form) -> list[int]:
    """The distinct quadrature degrees of a block's integrals of the same kind, the lowest first."""
    alike = ufl.Form(block.integrals_by_type(integral.integral_type()))
    degrees = {each.metadata().get("quadrature_degree") for each in resolved_integrals(alike)}
    return sorted(degrees - {None})
