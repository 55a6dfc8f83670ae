"""Prints the tables of docs/benchmarks.md. Run it through `make bench`, on an idle machine."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

MOST = 1500
ITERATIVE = {"ksp_type": "gmres", "pc_type": "gamg"}


def measure(case, *, ranks=1, **arguments):
    """Run one function of `cases.py` in a fresh process."""
    python = args.complex_python if arguments.get("problem") == "impedance" else sys.executable
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = Path(__file__).with_name("cases.py")
    command = [*launcher, python, script, case, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def cost(result):
    count = f"{'' if result['converged'] else 'over '}{result['eigenproblems']}"
    return f"{count} ({result['seconds']:.1f} s)"


def counts():
    methods = ("certify", "cnnscm", "squared_scm")
    header("Problem", "Gap", *(f"`{name}`" for name in methods), "`certify`, whole box", "Truth")
    for problem, tol in [
        ("wave", 0.1),
        ("diffusion", 0.1),
        ("convection", 0.1),
        ("convection", 0.5),
        ("impedance", 0.5),
        ("thermal_block", 0.5),
    ]:
        shared = {"problem": problem, "tol": tol, "max_eigensolves": MOST}
        many = problem == "thermal_block"
        cells = [cost(measure("offline", method=m, **shared)) for m in methods[: 1 if many else 3]]
        cells += ["–"] * 3 if many else [cost(measure("offline", whole_box=True, **shared))]
        truth = measure("truth_everywhere", problem=problem)
        row(problem.replace("_", " "), tol, *cells, f"{truth['points']} ({truth['seconds']:.0f} s)")


def online():
    header("Work", "Ours", "Theirs", "Ratio")
    times = measure("beside_pymor")
    ours, theirs = times["offline"]
    row("`coercive_scm` against pyMOR", f"{ours:.2f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}")
    pairs = {
        "`lower`, one point, against pyMOR": times["one point"],
        "`lower`, each of 100,000 points, against pyMOR": times["batch"],
    }
    for tol in (0.1, 0.06):
        found = measure("beside_linprog", tol=tol)
        name = f"`lower`, diffusion to {tol} with {found['patches']} patch(es), against `linprog`"
        pairs[name] = found["ours"], found["linprog"]
    for name, (ours, theirs) in pairs.items():
        row(name, f"{1e6 * ours:.3g} µs", f"{1e6 * theirs:.0f} µs", f"{theirs / ours:.0f}")


def points():
    header("Training points", "Eigenproblems", "Time", "Memory")
    for side in (100, 316, 1000):
        result = measure("offline", problem="diffusion", grid=side, tol=0.1)
        seconds, memory = f"{result['seconds']:.1f} s", f"{result['gigabytes']:.2f} GB"
        row(f"{side**2:,}", result["eigenproblems"], seconds, memory)


def parameters():
    header("Parameters", "Eigenproblems")
    for blocks in [(2, 1), (3, 1), (2, 2), (5, 1), (3, 2)]:
        build = {"n": 30, "blocks": blocks}
        result = measure("offline", problem="thermal_block", build=build, whole_box=True)
        row(blocks[0] * blocks[1], cost(result))


def large_runs(problem, runs):
    header("Run", "Dofs", "Ranks", "Eigenproblems", "Time", "One LU", "LUs each", "Memory")
    for name, n, keywords in runs:
        result = measure("offline", problem=problem, build={"n": n}, lu=True, **keywords)
        count, seconds, lu = result["eigenproblems"], result["seconds"], result["lu"]
        row(
            name.format(**result),
            f"{result['dofs']:,}",
            keywords.get("ranks", 1),
            count,
            f"{seconds:.0f} s",
            f"{lu:.2f} s",
            f"{seconds / count / lu:.1f}",
            f"{result['gigabytes']:.2f} GB",
        )


def large():
    runs = [("`certify`", 159, {}), ("`certify`", 501, {}), ("`certify`", 501, {"ranks": 2})]
    large_runs("diffusion", runs)
    truth = measure("truth_everywhere", problem="diffusion", build={"n": 501}, count=2)
    print(f"\nA truth value at each training point, 250,000 dofs: {truth['seconds'] / 3600:.1f} h")


def natural():
    keywords = {"method": "cnnscm", "tol": 0.5, "max_eigensolves": 12}
    large_runs("diffusion", [("`cnnscm`, stopped at {controls} control points", 501, keywords)])


def proofs():
    header("Build", "Dofs", "One LU", "α", "β", "β̄")
    for build, problem, n in [("real", "diffusion", 201), ("complex", "impedance", 199)]:
        found = measure("proofs", problem=problem, build={"n": n})
        ratios = (f"{found[claim] / found['lu']:.1f}" for claim in ("α", "β", "β̄"))
        row(build, f"{found['dofs']:,}", f"{found['lu']:.2f} s", *ratios)


def cube():
    runs = [
        ("With the proof", 47, {}),
        ("Without, GMRES and GAMG", 47, {"proof": False, "petsc_options": ITERATIVE}),
    ]
    large_runs("diffusion_3d", runs)


TABLES = {
    table.__name__: table
    for table in (counts, online, points, parameters, large, natural, proofs, cube)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(TABLES)}; by default all")
    parser.add_argument("--complex-python", required=True, help="a Python with a complex DOLFINx")
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in args.tables or TABLES:
        print(f"\n## {name}")
        TABLES[name]()
