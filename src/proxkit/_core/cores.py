"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def thread_count() -> int:
    """Return how many threads kernels may use.

    joblib and Dask set `OMP_NUM_THREADS` in their workers, so nested use does not oversubscribe.
    """
    for variable in ("PROXKIT_NUM_THREADS", "OMP_NUM_THREADS"):
        # OpenMP takes a list, with the outermost level first.
        setting = os.environ.get(variable, "").split(",")[0].strip()
        if setting.isdecimal() and int(setting) > 0:
            return int(setting)
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores' worth of time that Linux's control groups allow, as in a container."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    mount, quota = root / "sys/fs/cgroup", math.inf
    for group in groups:
        version_2 = [mount / group / "cpu.max"]
        version_1 = [mount / "cpu" / group / f"cpu.cfs_{part}_us" for part in ("quota", "period")]
        for files in (version_2, version_1):
            # No limit is written as "max" in version 2, and as -1 in version 1.
            with suppress(OSError, ValueError):
                allowed, period = (int(word) for file in files for word in file.read_text().split())
                if allowed > 0 and period > 0:
                    quota = min(quota, allowed / period)
    return quota
