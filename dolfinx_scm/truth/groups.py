"""Solves several eigenproblems at once, each on a group of ranks with its own copy of the operator.

A sparse triangular solve gains little from more ranks, but independent eigenproblems do.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array
from ..support.checks import check_count
from ..support.errors import InputError
from ..support.memory import free_bytes
from .algebra.collective import agree, collective, settle, watched
from .algebra.sparse import SCALAR, total
from .algebra.split import Split
from .operator.operator import Operator
from .solvers.inner_product import InnerProduct
from .solvers.orthogonal import Complement
from .workspace import Workspace

_log = logging.getLogger(__name__)

T = TypeVar("T")

#: With fewer unknowns, an eigenproblem takes less time than guessing which one is next.
_LEAST_SIZE = 2000
#: The greedy cannot foresee more of its own steps than this.
_MOST_GROUPS = 8
#: At its peak, a workspace holds about this many numbers for each entry in the factor of X. Most of
#: them are the factors of the largest proof, whose matrix has three times the size.
_NUMBERS_AN_ENTRY = 32
#: The copies may take this share of the free memory. The provers and the user need the rest.
_SHARE_OF_MEMORY = 0.5


def check_groups(comm: MPI.Intracomm, count: Any) -> None:
    """Raise unless the keyword `groups` is `None` or suits the number of ranks."""
    if count is not None and comm.size % min(check_count(count, "groups"), comm.size):
        raise InputError(
            f"groups={count} cannot divide {comm.size} ranks into groups of equal size. Pass a "
            "divisor of that number, or leave it out"
        )


def choose_count(op: Operator, workspace: Workspace, wanted: int | None) -> int:
    """As many groups as the user wants, or else as pay and fit into memory. Collective."""
    comm = op.comm
    if wanted is not None or comm.size == 1:
        return min(wanted or 1, comm.size)
    # Whoever chooses the linear solvers has tuned them to these ranks, or is short of memory.
    if op.size < _LEAST_SIZE or workspace.options.has_linear_options:
        return 1
    stored = total(comm, op.values.nnz + op.pattern.rows.nnz)
    entries = workspace.x.solver.factor_entries
    copy = SCALAR.itemsize * (_NUMBERS_AN_ENTRY * entries + 8 * stored)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    fitting = _SHARE_OF_MEMORY * free_bytes() / (copy * node.size / comm.size)
    node.Free()
    most = min(comm.allreduce(fitting, MPI.MIN), _MOST_GROUPS)
    count = max(n for n in range(1, max(int(most), 1) + 1) if comm.size % n == 0)
    _log.info("a copy of the operator may take %.2g GB; using %d group(s)", copy / 1e9, count)
    return count


class Groups:
    """A context manager that owns the copies and their workspaces. All methods are collective.

    Attributes:
        op: The copy of the operator in this rank's group.
        noise: The largest `Workspace.noise` of any group.
    """

    def __init__(self, op: Operator, workspace: Workspace, count: int) -> None:
        self._comm = op.comm
        self._split = Split(op.comm, count, len(op.diagonal))
        with ExitStack() as stack:
            stack.callback(self._split.destroy)
            with watched(op.comm):
                copy = op.copied(self._split)
                stack.callback(copy.destroy)
            self.op = copy
            self._workspace = self._apart(lambda: stack.enter_context(workspace.alike(copy)))
            self._owned = stack.pop_all()
        op.x.definite_by = copy.x.definite_by
        op.y.definite_by = copy.y.definite_by
        self._norms = {workspace.x: self._workspace.x, workspace.y: self._workspace.y}
        self._is_exact = not op.comm.allreduce(any(x.solver.excess for x in self._norms.values()))
        self.noise: Array = np.max(op.comm.allgather(self._workspace.noise), axis=0)

    def __enter__(self) -> "Groups":
        return self

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        with self._owned:
            if failure is not None:
                settle(self._comm, failure)  # All groups must hear of it, not only this one.

    def vector(self, x: Array) -> Array:
        """The same vector, for the jobs of this rank's group."""
        return self._split.vectors(x)

    def copied(self, domain: Complement) -> Complement:
        """The same complement, for the jobs of this rank's group."""
        vectors, duals = map(self._split.vectors, (domain.vectors, domain.duals))
        return Complement(self._workspace.x, vectors, duals)

    def each(
        self, jobs: Sequence[Callable[[Workspace], tuple[T, Array]]], costs: Sequence[float]
    ) -> list[tuple[T, Array]]:
        """Run every job in one of the groups, and give all ranks the results in order.

        A job returns something small and some vectors. The relative `costs` balance the load.
        """
        split = self._split
        owners = _dealt(costs, self._split.count)
        local_jobs = [i for i, owner in enumerate(owners) if owner == split.number]
        before = self._workspace.recent.count
        done = self._apart(lambda: {i: jobs[i](self._workspace) for i in local_jobs})
        self._share_recent(before)
        results = []
        for i, owner in enumerate(owners):
            small, vectors = done.get(i, (None, None))
            results.append((self._comm.bcast(small, root=owner), split.spread(vectors, owner)))
        return results

    def solve(self, norm: InnerProduct, rows: Array) -> Array:
        """What `norm.solve` gives for a block of loads, of which each group takes a share."""
        split = self._split
        if len(rows) < split.count or not self._is_exact:
            return norm.solve(rows)
        share = np.array_split(split.vectors(rows), split.count)[split.number]
        solved = self._apart(lambda: self._norms[norm].solve(share))
        numbers = range(split.count)
        return np.vstack([split.spread(solved if i == split.number else None, i) for i in numbers])

    def _share_recent(self, before: int) -> None:
        """Let each group start from the eigenvectors that the others have just found."""
        split = self._split
        recent = self._workspace.recent
        new = recent.since(before)
        for number in range(split.count):
            rows = split.vectors(split.spread(new if number == split.number else None, number))
            for row in rows if number != split.number else ():
                recent.add(row)

    def _apart(self, work: Callable[[], T]) -> T:
        """Let each group work on its own. An error waits for the others, and then ends them all."""
        try:
            with collective(self._split.group):
                result = work()
        except BaseException as error:
            agree(self._comm, error)
            raise
        agree(self._comm)
        return result


def _dealt(costs: Sequence[float], count: int) -> list[int]:
    """For each job in turn, the group that has the least to do so far."""
    loads = [0.0] * count
    owners = []
    for cost in costs:
        owner = loads.index(min(loads))
        owners.append(owner)
        loads[owner] += cost
    return owners
