"""The long run, which `make fuzz` starts."""

import argparse
import os
import sys
from pathlib import Path

from .tally import FAILURES, complaints, summary
from .worker import verdicts


def main():
    parser = argparse.ArgumentParser(prog="fuzz", description="Try the package on random forms.")
    parser.add_argument("seeds", help="START:STOP or START:STOP:STEP; or one seed, to print it")
    parser.add_argument("--timeout", type=float, default=180, help="seconds allowed for one seed")
    arguments = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).resolve().parents[1] / "config")
    if ":" not in arguments.seeds:
        return show(int(arguments.seeds))

    seeds = range(*map(int, arguments.seeds.split(":")))
    found = []
    for verdict in verdicts(seeds, arguments.timeout):
        found.append(verdict)
        if verdict.outcome != "right":
            print(verdict, flush=True)
    print(f"\n{summary(found)}")
    reasons = complaints(found)
    print("\n".join(["\nFAILED", *reasons]) if reasons else "\nPASSED")
    return int(bool(reasons))


def show(seed):
    """Run one seed in this process, and print its problem and all its figures."""
    from .trial import judge  # Only now, since DOLFINx reads the environment when it is imported.

    verdict = judge(seed, log=lambda line: print(line, flush=True))
    print(verdict)
    return int(verdict.outcome in FAILURES)


if __name__ == "__main__":
    sys.exit(main())
