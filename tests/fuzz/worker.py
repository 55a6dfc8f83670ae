"""Runs seeds in another process, so that one that crashes or hangs does not end the run."""

import faulthandler
import multiprocessing
import os
from pathlib import Path

from .tally import Verdict

#: A process never unloads a compiled form, so it is replaced after this many seeds.
SEEDS_PER_PROCESS = 250


def verdicts(seeds, timeout, cache):
    """Yield the `Verdict` on each seed.

    Args:
        seeds: The seeds, in order.
        timeout: After so many seconds a seed counts as hung.
        cache: A folder for the compiled forms, which no other run is using.
    """
    waiting = list(seeds)
    context = multiprocessing.get_context("spawn")
    while waiting:
        batch = waiting[:SEEDS_PER_PROCESS]
        receiver, sender = context.Pipe(duplex=False)
        _forget_unfinished_forms(cache)
        process = context.Process(target=_work, args=(batch, sender, cache))
        process.start()
        sender.close()
        try:
            for seed in batch:
                verdict = _receive(seed, receiver, process, timeout)
                waiting.pop(0)
                yield verdict
                if verdict.outcome in ("crashed", "hung"):
                    break
        finally:
            process.kill()
            process.join()


def _receive(seed, receiver, process, timeout):
    if not receiver.poll(timeout):
        return Verdict(seed, "hung", detail=f"no answer in {timeout:g} seconds")
    try:
        return receiver.recv()
    except EOFError:
        process.join(timeout)
        return Verdict(seed, "crashed", detail=f"exit code {process.exitcode}")


def _work(seeds, sender, cache):
    os.environ["XDG_CACHE_HOME"] = str(cache)
    from .trial import judge  # Only now, since DOLFINx reads the environment when it is imported.

    faulthandler.enable()
    for seed in seeds:
        sender.send(judge(seed))


def _forget_unfinished_forms(cache):
    """FFCx would wait for a form that a process was compiling when it died."""
    for source in Path(cache).glob("fenics/*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
