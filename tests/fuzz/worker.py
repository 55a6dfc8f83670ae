"""Runs seeds in another process, so that one that crashes or hangs does not end the run."""

import faulthandler
import multiprocessing
import os
from tempfile import TemporaryDirectory

from .tally import Verdict

#: A process never unloads a compiled form, and FFCx slows down as its cache grows. So both are
#: replaced after this many seeds.
SEEDS_PER_PROCESS = 100


def verdicts(seeds, timeout):
    """Yield the `Verdict` on each seed. One that takes over `timeout` seconds counts as hung."""
    waiting = list(seeds)
    while waiting:
        with TemporaryDirectory() as cache:
            for verdict in _until_lost(waiting[:SEEDS_PER_PROCESS], timeout, cache):
                waiting.pop(0)
                yield verdict


def _until_lost(seeds, timeout, cache):
    """Yield the verdicts of one process, up to the first seed on which it crashes or hangs."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(seeds, sender, cache))
    process.start()
    sender.close()
    try:
        for seed in seeds:
            verdict = _receive(seed, receiver, process, timeout)
            yield verdict
            if verdict.outcome in ("crashed", "hung"):
                return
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
    os.environ["XDG_CACHE_HOME"] = cache
    from .trial import judge  # Only now, since DOLFINx reads the environment when it is imported.

    faulthandler.enable()
    for seed in seeds:
        sender.send(judge(seed))
