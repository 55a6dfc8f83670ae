"""Why a factorisation cannot start or has failed, in words that say what to do."""

import math
from collections.abc import Mapping

from petsc4py import PETSc

from ...support.errors import InputError, SolverError

_ITERATE = 'proof=False with petsc_options={"ksp_type": "gmres", "pc_type": "gamg"}'
_MEMORY = f"ran out of memory. Use more nodes, or {_ITERATE}"

# MUMPS's values of INFOG(1).
_SINGULAR = (-6, -10)
_OUT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_CAUSES = {
    **dict.fromkeys((-5, -7, -13, *_OUT_OF_WORKSPACE), _MEMORY),
    -19: "needs more memory than mat_mumps_icntl_23 allows. Raise that option, or leave it out",
    -38: "was built without the parallel ordering (ParMETIS or PT-Scotch) that mat_mumps_icntl_28 "
    "and mat_mumps_icntl_29 ask for. Leave them out",
    -90: "could not use its files on disk. Check that mat_mumps_ooc_tmpdir exists and has room",
}
_MAX_WORKSPACE = 50_000


def check_available(pc: PETSc.PC, default: str, options: Mapping[str, str | None]) -> None:
    """Raise if the default package is missing, or if SuperLU_DIST cannot take its options."""
    package = pc.getFactorSolverType()
    if package == default and not PETSc.Sys.hasExternalPackage(package):
        raise SolverError(
            f"this PETSc was built without {package}, which the factorisations need. Use one that "
            f"has it, as those of conda-forge and the DOLFINx image do; or pass {_ITERATE}"
        )
    if "superlu_dist" not in (package, *options.values()):
        return
    if package == "superlu_dist":
        _check_grid(pc.getComm().getSize(), options)
    for key, value in options.items():
        word = str(value).lower()
        if key.endswith("superlu_dist_parsymbfact"):
            word = word if word in ("0", "false", "no", "off") else "parmetis"
        if word == "parmetis" and "superlu_dist" in key:
            raise SolverError(
                f"{key} asks SuperLU_DIST for ParMETIS, with which it can end the process: when "
                "ParMETIS is not installed, for one. Leave the option out"
            )


def _check_grid(ranks: int, options: Mapping[str, str | None]) -> None:
    """Raise unless SuperLU_DIST's grid of processes has as many as there are `ranks`."""
    # PETSc takes the squarest grid, and an option then changes one side alone.
    rows = max(n for n in range(1, round(math.sqrt(ranks)) + 1) if ranks % n == 0)
    defaults = {"mat_superlu_dist_r": rows, "mat_superlu_dist_c": ranks // rows}
    sides = [str(options.get(key, default)) for key, default in defaults.items()]
    if "mat_superlu_dist_3d" in options or not all(side.isdecimal() for side in sides):
        return
    if math.prod(map(int, sides)) != ranks:
        raise InputError(
            f"mat_superlu_dist_r and mat_superlu_dist_c ask for a grid of {' x '.join(sides)} "
            f"processes, but this factorisation runs on {ranks}. With groups=, some run on all "
            "ranks and others on one group, so no grid fits. Leave these options out, or pass "
            "groups=1 and set both, so that their product is the number of ranks"
        )


def more_workspace(pc: PETSc.PC, size: int) -> int | None:
    """The workspace with which MUMPS may yet succeed; `None` if the matrix is singular.

    Any other cause of the failure is raised.
    """
    package = pc.getFactorSolverType()
    if package != "mumps":
        check_memory(pc.getFailedReason(), package or pc.getType(), size)
        return None
    factors = pc.getFactorMatrix()
    code = factors.getMumpsInfog(1)
    workspace = factors.getMumpsIcntl(14)
    if code in (0, *_SINGULAR):
        return None
    if code in _OUT_OF_WORKSPACE and workspace <= _MAX_WORKSPACE:
        return int(4 * max(workspace, 10))
    cause = _CAUSES.get(code, "failed. Its users' guide explains the code")
    raise SolverError(f"MUMPS, with INFOG(1) = {code} on a matrix of size {size}, {cause}")


def check_memory(reason: int, package: str, size: int) -> None:
    """Raise if PETSc's reason for a failed factorisation is a lack of memory."""
    if reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise SolverError(f"{package}, on a matrix of size {size}, {_MEMORY}")
