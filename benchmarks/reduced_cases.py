"""How long a reduced model of a saddle point takes to build (docs/benchmarks.md)."""

import time
import warnings

import saddles
import ufl

from dolfinx_scm import SCMWarning, certify, rb


def tee_greedy(max_size, projection="minres", n=10, certified=False):
    """The seconds that `rb.greedy` takes to give the tee `max_size` basis functions.

    The lower bound is a constant, unless it is `certified`. The time of `certify` is not counted.
    """
    case = saddles.tee(n)
    v, _ = ufl.TestFunctions(case.space)
    x, y = ufl.SpatialCoordinate(case.space.mesh)
    rhs = rb.assemble_functional(case.op, [ufl.inner(ufl.as_vector([y, -x]), v) * ufl.dx], ["1"])
    bounds = certify(case.op, case.train, progress=False) if certified else lambda mu: 1e-4
    keywords = {"tol": 1e-12, "max_size": max_size, "projection": projection, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SCMWarning)  # It stops short of `tol` on purpose.
        start = time.perf_counter()
        model = rb.greedy(case.op, rhs, bounds, case.train, **keywords)
        seconds = time.perf_counter() - start
    assert model.size == max_size
    return seconds
