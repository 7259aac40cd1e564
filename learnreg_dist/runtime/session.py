"""A private Ray on this machine that reaches for no other.

Left alone, Ray asks cloud metadata addresses which cloud it is on, finds its own address by a route
to a public DNS server, and writes a token into the user's home. Its processes are therefore started
with a home folder of their own, which holds the file whose presence stops the first, and with the
setting that stops the second.
"""

import logging
import os
import secrets
import shutil
import site
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_path

from ..errors import UsageError

TASK_CPUS = 0.5
"""A core is booked half by a task and half by a predictor. They take turns on it: see `graphs.in_lanes`."""

_TOKEN = secrets.token_hex(32)  # one for the process, since Ray reads it only once
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_LONGEST_TEMP_PATH = 22  # Ray's socket paths add 85 characters, and may have 107 in all
_OBJECT_BYTES_PER_WORKER = 2**29


@dataclass(frozen=True)
class Session:
    workers: int
    """CPU cores in use."""
    gpus: int
    dashboard: str | None
    token_file: Path


def available_cores() -> int:
    """The cores granted to this process by its affinity, its cgroup and Slurm."""
    from dask.system import cpu_count

    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(1, min(cpu_count(), int(granted) if granted.isdigit() else sys.maxsize))


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _for_ray_processes(home: Path) -> dict[str, str]:
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # these two would otherwise move with the home folder
        "XDG_CACHE_HOME": str(user_cache_path()),
        "RES_OPTIONS": "attempts:0",  # torch.distributed asks DNS for its peers' names; glibc then sends nothing
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "NCCL_SOCKET_IFNAME": "lo",
        "RAY_ROTATION_MAX_BYTES": str(2**24),
        "RAY_ROTATION_BACKUP_COUNT": "2",
        "MALLOC_MMAP_MAX_": "0",  # reuse large blocks: fresh pages for every volume cost a fifth of the time
        "MALLOC_TRIM_THRESHOLD_": str(2**30),
        **dict.fromkeys(_THREAD_LIMITS, "1"),
    }


@contextmanager
def private_ray(workers: int | None = None, *, gpus: int | None = None, dashboard: bool = True) -> Iterator[Session]:
    """Start Ray, and stop it however the block ends. `gpus` overrides the number that Ray detects."""
    short = tempfile.gettempdir() if len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH - 12 else "/tmp"
    workers = workers or available_cores()
    with _environment(
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0", RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=_TOKEN
    ):
        import ray
        from ray._private import ray_constants

        if ray.is_initialized():
            raise UsageError("this process is already connected to Ray; learnreg starts a private one")
        was_cluster = ray_constants.ENABLE_RAY_CLUSTER
        ray_constants.ENABLE_RAY_CLUSTER = False  # the caller may have imported Ray before the variable was set
        home = Path(tempfile.mkdtemp(prefix="lr-", dir=short))
        try:
            (home / "token").write_text(_TOKEN)
            with _environment(**_for_ray_processes(home)):
                context = ray.init(
                    address="local",
                    num_cpus=workers,
                    num_gpus=gpus,
                    object_store_memory=min(_OBJECT_BYTES_PER_WORKER * (workers + 1), _memory_for_objects()),
                    include_dashboard=dashboard,
                    dashboard_host="127.0.0.1",
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    _temp_dir=str(home),
                )
            address = f"http://{context.dashboard_url}" if context.dashboard_url else None
            yield Session(workers, int(ray.cluster_resources().get("GPU", 0)), address, home / "token")
        finally:
            ray.shutdown(wait_for_processes=True)
            ray_constants.ENABLE_RAY_CLUSTER = was_cluster
            shutil.rmtree(home, ignore_errors=True)


def _memory_for_objects() -> int:
    from ray._common.utils import get_system_memory

    return get_system_memory() // 4
