"""Prints the tables of docs/benchmarks.md. Run it through `make bench`, on an idle machine."""

import argparse
import json
import re
import subprocess
import sys
import tempfile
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


def fastest(case, *variants, **shared):
    """Each variant's best of three runs. They take turns, since a machine's speed drifts."""
    runs = [[measure(case, **shared, **own) for own in variants] for _ in range(3)]
    return [min(own, key=lambda x: x["seconds"]) for own in zip(*runs, strict=True)]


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
        ("thermal_block", 0.5),
    ]:
        shared = {"problem": problem, "tol": tol, "max_eigensolves": MOST}
        many = problem == "thermal_block"
        cells = [cost(measure("offline", method=m, **shared)) for m in methods[: 1 if many else 3]]
        cells += ["–"] * 3 if many else [cost(measure("offline", whole_box=True, **shared))]
        truth = measure("truth_everywhere", problem=problem)
        row(problem.replace("_", " "), tol, *cells, f"{truth['points']} ({truth['seconds']:.0f} s)")


def micro(seconds):
    return f"{1e6 * seconds:.3g} µs" if seconds < 9.9e-4 else f"{1e6 * seconds:,.0f} µs"


def waves():
    header(
        "Problem",
        "Dofs",
        "Gap",
        "Eigenproblems",
        "Solves with X",
        "r",
        "N",
        "`lower`",
        "In a batch",
        "`linprog`",
    )
    for name, problem, keywords in [
        ("impedance", "impedance", {"tol": 0.1}),
        ("impedance", "impedance", {"tol": 0.01}),
        ("impedance, whole box", "impedance", {"tol": 0.1, "whole_box": True}),
        ("impedance to k = 20", "impedance", {"tol": 0.1, "build": {"n": 28, "highest": 20}}),
        ("cavity", "cavity", {"tol": 0.1}),
        ("Maxwell", "maxwell", {"tol": 0.1}),
    ]:
        found = measure("offline", problem=problem, online=True, **keywords)
        sizes = found["solves"], *found["subspace"]
        times = (micro(found[key]) for key in ("one", "batch", "linprog"))
        row(name, f"{found['dofs']:,}", keywords["tol"], cost(found), *sizes, *times)


def large_waves():
    header("Dofs", "`certify`", "`rb.greedy`", "Basis", "Ratio")
    for n in (99, 315):
        runs = [measure("beside_greedy", problem="impedance", build={"n": n}) for _ in range(3)]
        ours, theirs = (min(x[key] for x in runs) for key in ("certify", "greedy"))
        times = f"{ours:.1f} s", f"{theirs:.1f} s"
        row(f"{runs[0]['dofs']:,}", *times, runs[0]["size"], f"{ours / theirs:.2f}")


def geometry():
    header("Problem", "Terms", "Where", "Eigenproblems", "Fresh points met", "`lower`", "`linprog`")
    whole, sampled = {"whole_box": True}, {"whole_box": True, "coverage": 0.999}
    for problem, where, keywords in [
        ("hole", "2,000 points", {}),
        ("hole", "whole box", whole),
        ("brick", "2,000 points", {}),
        ("brick", "`coverage=0.999`", sampled),
        ("brick", "whole box", whole),
        ("thermal_block", "`coverage=0.999`", sampled),
    ]:
        found = measure("offline", problem=problem, online=True, **keywords)
        figures = cost(found), f"{found['fresh']:.1%}", micro(found["one"]), micro(found["linprog"])
        row(problem.replace("_", " "), found["terms"], where, *figures)


def saddles():
    names = "Problem", "Dofs", "Eigenproblems", "r", "N", "Fresh points met", "`lower` = 0"
    header(*names, "`lower`", "`linprog`")
    for name, problem, keywords in [
        *((x, x, {}) for x in ("tee", "channel", "darcy", "control", "rubber", "step")),
        ("duct", "duct", {"build": {"n": 4}}),
        ("channel, whole box", "channel", {"whole_box": True}),
    ]:
        found = measure("offline", problem=problem, online=True, **keywords)
        sizes, times = found["subspace"] or "––", (micro(found[key]) for key in ("one", "linprog"))
        met = f"{found['fresh']:.1%}", found["zero"]
        row(name, f"{found['dofs']:,}", cost(found), *sizes, *met, *times)


def large_saddles():
    found = measure("offline", problem="tee", build={"n": 17}, online=True, lu=True)
    header(
        "Dofs",
        "Eigenproblems",
        "One LU",
        "LUs",
        "r",
        "N",
        "Fresh points met",
        "`lower`",
        "`linprog`",
    )
    lus = f"{found['lu']:.2f} s", f"{found['seconds'] / found['lu']:.0f}"
    online = f"{found['fresh']:.1%}", micro(found["one"]), micro(found["linprog"])
    row(f"{found['dofs']:,}", cost(found), *lus, *found["subspace"], *online)
    header("Basis", "`rb.greedy`", "LUs")
    for size in (60, 120):
        found = measure("tee_greedy", max_size=size)
        row(size, f"{found['seconds']:.1f} s", f"{found['seconds'] / found['lu']:.0f}")


def terms():
    header("Problem", "Terms", "Eigenproblems", "Each", "`lower`")
    blocks = [{"n": 40, "blocks": x} for x in [(2, 2), (8, 5), (10, 10)]]
    for name, problem, builds, keywords in [
        ("thermal block", "thermal_block", blocks, {}),
        ("the same as matrices", "thermal_block", blocks[1:], {"as_matrices": True}),
        ("random field", "random_field", [{"count": 20}, {"count": 100}], {}),
    ]:
        for build in builds:
            found = measure("offline", problem=problem, build=build, online=True, **keywords)
            each = f"{1e3 * found['seconds'] / found['eigenproblems']:.0f} ms"
            row(name, found["terms"], cost(found), each, micro(found["one"]))
    counts = 20, 50, 100, 200, 400
    header("Parameters", *counts)
    row("`separate`", *(f"{measure('separation', count=n)['seconds']:.2f} s" for n in counts))


def interpolation():
    sizes = ("spot", 32), ("bump", 32), ("spot", 317)
    runs = [(name, measure("interpolation", problem=name, n=n)) for name, n in sizes]
    names = "Problem", "Dofs", "Terms", "`interpolate_operator`", "LUs", "Memory", "Eigenproblems"
    header(*names, "Terms kept", "`lower`", "File")
    for name, x in runs:
        made = f"{x['made']:.0f} s", f"{x['made'] / x['lu']:,.0f}", f"{x['gigabytes']:.2f} GB"
        saved = micro(x["one"]), f"{x['bytes'] / 1e6:.2f} MB"
        row(name, f"{x['dofs']:,}", x["terms"], *made, cost(x), x["kept"], *saved)
    header("Problem", "`remainder` ÷ what is left out, least", "÷ the form's norm, largest")
    for name, x in runs[:2]:
        row(name, f"{x['least ratio']:.1f}", f"{x['largest share']:.1e}")
    header("Basis", "`error_bound` ÷ error: least", "median", "largest")
    row(runs[0][1]["basis"], *(f"{x:.2f}" for x in runs[0][1]["effectivities"]))


def reduced():
    header("Problem", "Basis", "Adjoint basis", "Plain", "`dual=True`", "Ratio")
    for problem in ("convection", "impedance"):
        found = measure("outputs", problem=problem)
        plain, dual = found["medians"]
        row(problem, *found["sizes"], f"{plain:.1e}", f"{dual:.1e}", f"{plain / dual:,.0f}")
    with tempfile.TemporaryDirectory() as folder:
        python, demo = Path(args.complex_python), Path(__file__).parents[1] / "demos"
        command = [python.with_name("mpiexec"), "-n", "2", python, demo / "demo_reduced_basis.py"]
        output = subprocess.run(
            [*command, "--out", folder], check=True, capture_output=True, text=True
        )
    header("The demo", "Time", "Truth solves")
    for name, seconds, ratio in re.findall(
        r"^(.+?) +(\S+ s) +(\S+) truth solves", output.stdout, re.M
    ):
        row(name, seconds, ratio)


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
        patches = "one patch" if found["patches"] == 1 else f"{found['patches']} patches"
        name = f"`lower`, diffusion to {tol} with {patches}, against `linprog`"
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


def large_runs(runs):
    names = "Run", "Dofs", "Eigenproblems", "One LU", "LUs"
    header(*names, "Memory: assembled", "with one LU", "at the peak")
    for name, problem, n, keywords in runs:
        found = measure("offline", problem=problem, build={"n": n}, lu=True, **keywords)
        lus = f"{found['lu']:.2f} s", f"{found['seconds'] / found['lu']:.0f}"
        memory = (f"{found[key]:.2f} GB" for key in ("assembled", "lu_gigabytes", "gigabytes"))
        row(name, f"{found['dofs']:,}", cost(found), *lus, *memory)


def large():
    natural = {"method": "cnnscm", "tol": 0.5, "max_eigensolves": 8}
    large_runs(
        [
            ("diffusion", "diffusion", 317, {}),
            ("diffusion, `cnnscm` stopped early", "diffusion", 317, natural),
            ("impedance", "impedance", 315, {}),
        ]
    )


def solids():
    large_runs([("beam", "beam", 15, {}), ("sound duct", "sound_duct", 23, {})])


def ranks():
    header("Problem", "Dofs", "One rank", "Two ranks", "Ratio", "With `groups=1`", "Ratio")
    for problem, n in [("diffusion", 101), ("diffusion", 317), ("impedance", 315)]:
        variants = {}, {"ranks": 2}, {"ranks": 2, "groups": 1}
        one, *others = fastest("offline", *variants, problem=problem, build={"n": n})
        cells = [x for two in others for x in (cost(two), f"{one['seconds'] / two['seconds']:.2f}")]
        row(problem, f"{one['dofs']:,}", cost(one), *cells)


def proofs():
    header("Build", "Dofs", "One LU", "α", "β", "β̄")
    for build, problem, n in [("real", "diffusion", 201), ("complex", "impedance", 199)]:
        found = measure("proofs", problem=problem, build={"n": n})
        ratios = (f"{found[claim] / found['lu']:.1f}" for claim in ("α", "β", "β̄"))
        row(build, f"{found['dofs']:,}", f"{found['lu']:.2f} s", *ratios)


def cube():
    iterative = {"proof": False, "petsc_options": ITERATIVE}
    runs = {"With the proof": {}, "Without, GMRES and GAMG": iterative}
    large_runs([(name, "diffusion_3d", 31, keywords) for name, keywords in runs.items()])


TABLES = {
    table.__name__: table
    for table in (
        counts,
        waves,
        large_waves,
        geometry,
        saddles,
        large_saddles,
        terms,
        interpolation,
        reduced,
        online,
        points,
        parameters,
        large,
        solids,
        ranks,
        cube,
        proofs,
    )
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
