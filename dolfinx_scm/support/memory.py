"""How much more memory this machine can give, within the limits of a container or a batch job."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def free_bytes() -> int:
    """The tightest of the limits that can be read; zero if none can."""
    return min([*_of_the_machine(), *_of_control_groups()], default=0)


def _of_the_machine() -> Iterator[int]:
    with suppress(OSError, IndexError):
        yield 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        return
    with suppress(OSError, ValueError):  # Other systems tell only the total; half may be in use.
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def _of_control_groups() -> Iterator[int]:
    """Docker and Slurm set their limits on a Linux control group, or on one of its parents."""
    lines = []
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers == "":
            root = _CGROUPS
            files = ("max", "current", "stat")
        elif "memory" in controllers.split(","):
            root = _CGROUPS / "memory"
            files = ("limit_in_bytes", "usage_in_bytes", "stat")
        else:
            continue
        own = Path(name.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # A group without a limit says "max".
                limit, used, stat = ((root / folder / f"memory.{x}").read_text() for x in files)
                cached = re.findall(r"inactive_file (\d+)", stat)  # Given back on demand.
                yield max(int(limit) - int(used) + max(map(int, cached), default=0), 0)
