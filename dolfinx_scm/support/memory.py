"""How much more memory this machine can give, within the limits of a container or a batch job."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def free_bytes() -> int:
    """The free memory under the tightest of the limits that can be read; zero if none can."""
    return min([*_of_the_machine(), *_of_control_groups()], default=0)


def _of_the_machine() -> Iterator[int]:
    """The machine's free memory in bytes, if the system tells it."""
    with suppress(OSError, IndexError):
        yield 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        return
    with suppress(OSError, ValueError):  # Other systems tell only the total; half may be in use.
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def _of_control_groups() -> Iterator[int]:
    """The bytes that are left under each Linux control group of this process that has a limit.

    Docker and Slurm set their limits on such a group, or on one of its parents.
    """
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
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # A group without a limit says "max".
                paths = [root / folder / f"memory.{file}" for file in files]
                limit, used, stat = (path.read_text() for path in paths)
                cached = re.findall(r"inactive_file (\d+)", stat)  # Given back on demand.
                yield max(int(limit) - int(used) + max(map(int, cached), default=0), 0)
