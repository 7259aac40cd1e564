"""One node of a cluster whose nodes find each other through a shared folder."""

import ipaddress
import json
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import LearnregError, UsageError
from .addresses import ADDRESS_FILE, TOKEN_FILE, Address, answers, host_and_port
from .allocation import available_bytes, available_cores, available_gpus, object_store_bytes
from .environment import NO_SEARCHING, ON_LOOPBACK, for_ray_processes, ray_home, with_token

_LOOPBACK, _USUAL_DASHBOARD_PORT = "127.0.0.1", 8265
_POLL_SECONDS, _STOP_SECONDS = 0.25, 25.0


def _free_ports(*wishes: int) -> list[int]:
    """For each wish that port, or any other if it is taken or 0."""
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in wishes]
        for probe, wish in zip(probes, wishes, strict=True):
            try:
                probe.bind((_LOOPBACK, wish))
            except OSError:
                probe.bind((_LOOPBACK, 0))
        return [probe.getsockname()[1] for probe in probes]


def _own_address(host: str | None, head: Address | None) -> str:
    """The one that was given, or that of the route to the head, or loopback."""
    try:
        if host or not head:
            return socket.gethostbyname(host or _LOOPBACK)
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect(host_and_port(head.ray))
            return probe.getsockname()[0]
    except OSError as error:
        raise UsageError(f"the address of {host or 'this machine'} cannot be found ({error.strerror})") from None


def _options(host: str, workers: int | None, gpus: int | None) -> dict[str, object]:
    workers, gpus = available_cores() if workers is None else workers, available_gpus() if gpus is None else gpus
    return {
        "node-ip-address": host,
        "num-cpus": workers,
        **({} if gpus is None else {"num-gpus": gpus}),
        "object-store-memory": object_store_bytes(workers),
        "memory": available_bytes() - object_store_bytes(workers),
        "min-worker-port": 0,  # the system chooses, so that two nodes may share a machine
        "max-worker-port": 0,
        "dashboard-agent-listen-port": 0,
    }


@contextmanager
def _ray_started(host: str, token: str, options: dict[str, object], *flags: str) -> Iterator[tuple[Path, Callable]]:
    """Ray's folder, and a function that raises if Ray has ended. `ray stop` is never used: it ends others' Ray too."""
    with ray_home() as home, (home / "start.log").open("w") as log:
        words = [f"--{name}={value}" for name, value in (options | {"temp-dir": home}).items()]
        variables = {**os.environ, **NO_SEARCHING, **with_token(token), **for_ray_processes(home)}
        process = subprocess.Popen(
            [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", *flags, *words],
            env=variables | (ON_LOOPBACK if ipaddress.ip_address(host).is_loopback else {}),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )

        def require_alive() -> None:
            if process.poll() is not None:
                last = (home / "start.log").read_text(errors="replace").replace(token, "...").splitlines()[-15:]
                raise LearnregError("\n".join([f"Ray ended on {socket.gethostname()}:", *last]))

        try:
            while not (home / "ray_current_cluster").exists():
                require_alive()
                time.sleep(_POLL_SECONDS)
            yield home, require_alive
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            process.kill()


@contextmanager
def _kept(path: Path, text: str) -> Iterator[None]:
    """A file for this user alone, while the block lasts."""
    partial = path.with_name(f".{path.name}-{secrets.token_hex(4)}")
    partial.touch(0o600, exist_ok=False)
    partial.write_text(text)
    partial.replace(path)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def _living_head(folder: Path) -> Address | None:
    address = Address.of(str(folder)) if (folder / ADDRESS_FILE).exists() else None
    return address if address and answers(address.ray) else None


def _wait_for_head(folder: Path, note: Callable[[str], None]) -> Address:
    if not _living_head(folder) and folder.is_dir():
        note(f"Waiting for the head of {folder}")
    while not (head := _living_head(folder)):
        if not folder.is_dir():
            raise UsageError(f"{folder}: no such folder on {socket.gethostname()}; every node must see the head's")
        time.sleep(1)
    return head


def _start_head(folder: Path, host: str, options: dict, stack: ExitStack, note: Callable[[str], None]) -> Callable:
    if _living_head(folder):
        raise UsageError(f"{folder}: a head runs here already")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    token, (port, dashboard) = secrets.token_hex(32), _free_ports(0, _USUAL_DASHBOARD_PORT)
    options = options | {"port": port, "dashboard-host": _LOOPBACK, "dashboard-port": dashboard}
    home, require_alive = stack.enter_context(_ray_started(host, token, options, "--head"))
    address = {
        "ray": f"{host}:{port}",
        "dashboard": f"http://{_LOOPBACK}:{dashboard}",
        "prometheus_targets": str(home / "prom_metrics_service_discovery.json"),
    }
    stack.enter_context(_kept(folder / TOKEN_FILE, token))
    stack.enter_context(_kept(folder / ADDRESS_FILE, json.dumps(address, indent=1)))
    note(f"Ray dashboard on {socket.gethostname()}: {address['dashboard']} (its token is in {folder / TOKEN_FILE})")
    return require_alive


def serve(
    folder: Path, *, head: bool, host: str | None, workers: int | None, gpus: int | None, note: Callable[[str], None]
) -> None:
    """Run a node until it is interrupted, or the folder is deleted, or the head has stopped."""
    with ExitStack() as stack:
        joined = None if head else _wait_for_head(folder, note)
        host = _own_address(host, joined)
        options = _options(host, workers, gpus)
        if joined:
            started = _ray_started(host, joined.token or "", options | {"address": joined.ray})
            require_alive = stack.enter_context(started)[1]
        else:
            require_alive = _start_head(folder, host, options, stack, note)
        stack.enter_context(_kept(folder / f"node-{socket.gethostname()}-{os.getpid()}", host))
        note(f"{socket.gethostname()} is a node of {folder}, with {options['num-cpus']} workers")
        while (folder / ADDRESS_FILE).exists():
            require_alive()
            time.sleep(1)
