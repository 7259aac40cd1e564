"""Clusters of real programs on this machine: Ray nodes, S3 and Slurm. Processes are only ever ended by their ids."""

import getpass
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from phantoms import LEARNREG

QUICK_TO_MISS_A_NODE = {"RAY_health_check_period_ms": "500", "RAY_health_check_initial_delay_ms": "0"}


def wait_for(condition, what, seconds=300, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(pause)
    return value


def can_mount():
    return (
        shutil.which("unshare") and subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode == 0
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def descendants(pid):
    children = []
    with suppress(OSError):
        children = [
            int(word) for path in Path(f"/proc/{pid}/task").glob("*/children") for word in path.read_text().split()
        ]
    return children + [each for child in children for each in descendants(child)]


def title(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ")
    return ""


def kill(*pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def start(*words, log):
    with log.open("a") as stream:
        return subprocess.Popen([LEARNREG, *map(str, words)], stdout=stream, stderr=stream)


class Cluster:
    """`learnreg node`, several times. The first node is the head."""

    def __init__(self, folder):
        self.folder, self.nodes = folder, []
        folder.mkdir(parents=True)

    def add(self, workers=1, gpus=0, *, prefix=(), wait=True):
        words = [*prefix, LEARNREG, "node", self.folder, "--workers", workers, "--gpus", gpus]
        with self.folder.with_suffix(".log").open("a") as log:
            node = subprocess.Popen(
                [*map(str, words), *["--head"] * (not self.nodes)],
                env=os.environ | QUICK_TO_MISS_A_NODE,
                stdout=log,
                stderr=log,
            )
        self.nodes.append(node)
        if wait:
            self.wait()
        return node

    def wait(self):
        def joined():
            assert all(node.poll() is None for node in self.nodes), self.folder.with_suffix(".log").read_text()
            return all(any(self.folder.glob(f"node-*-{node.pid}")) for node in self.nodes)

        wait_for(joined, "the nodes")

    @property
    def address(self):
        return json.loads((self.folder / "address.json").read_text())

    @property
    def token(self):
        return (self.folder / "token").read_text()

    def processes(self, pattern):
        return [pid for node in self.nodes for pid in descendants(node.pid) if re.match(pattern, title(pid))]

    def home_of(self, node):
        return Path(
            next(found[1] for pid in descendants(node.pid) if (found := re.search(r"--temp_dir=(\S+)", title(pid))))
        )

    def crash(self, node):
        """All its processes at once, as in a power cut."""
        home = self.home_of(node)
        kill(node.pid, *descendants(node.pid))
        node.wait()
        self.nodes.remove(node)
        shutil.rmtree(home, ignore_errors=True)

    def stop(self):
        shutil.rmtree(self.folder)
        for node in list(self.nodes):
            try:
                node.wait(90)
            except subprocess.TimeoutExpired:
                self.crash(node)


@contextmanager
def ray_cluster(folder, *workers):
    cluster = Cluster(folder)
    try:
        for count in workers:
            cluster.add(count, wait=False)
        cluster.wait()
        yield cluster
    finally:
        cluster.stop()


@contextmanager
def s3_server():
    """Moto's. Yields the variables that lead to it, and to nothing else."""
    port = free_port()
    words = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: listens(port), "moto")
            yield {
                "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
                "AWS_ACCESS_KEY_ID": "dummy",
                "AWS_SECRET_ACCESS_KEY": "dummy",
                "AWS_DEFAULT_REGION": "us-east-1",
                "AWS_EC2_METADATA_DISABLED": "true",
            }
        finally:
            server.kill()


_SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ReturnToService=2
MailProg=/bin/true
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def has_slurm():
    return os.geteuid() == 0 and all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch")))


@contextmanager
def _second_loopback_address():
    """Slurm resolves with AI_ADDRCONFIG, which refuses even 127.0.0.1 where that is the machine's only address."""
    try:
        socket.getaddrinfo("127.0.0.1", None, socket.AF_INET, flags=socket.AI_ADDRCONFIG)
    except socket.gaierror:
        subprocess.run(["ip", "address", "add", "127.0.0.2/32", "dev", "lo"], check=True)
        try:
            yield
        finally:
            subprocess.run(["ip", "address", "delete", "127.0.0.2/32", "dev", "lo"], check=True)
    else:
        yield


@contextmanager
def slurm(nodes=1):
    """A Slurm of its own, whose nodes claim 4 cores and 16 GB each. Yields the variables that lead to it."""
    with tempfile.TemporaryDirectory() as name, _second_loopback_address():
        folder, daemons = Path(name), []
        text = _SLURM_CONF.format(
            host=socket.gethostname().split(".")[0], port=free_port(), user=getpass.getuser(), folder=folder
        )
        for number in range(nodes):
            (folder / f"n{number}").mkdir()
            place = f"NodeHostname={socket.gethostname()} NodeAddr=127.0.0.1 Port={free_port()}"
            text += f"NodeName=n{number} {place} CPUs=4 RealMemory=16000\n"
        (folder / "slurm.conf").write_text(text)
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        variables = {"SLURM_CONF": str(folder / "slurm.conf")}

        def daemon(*words):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            daemons.append(subprocess.Popen(words, env=os.environ | variables, **quiet))

        def idle():
            assert all(each.poll() is None for each in daemons), [
                path.read_text()[-999:] for path in folder.glob("*.log")
            ]
            states = subprocess.run(
                ["sinfo", "-hN", "-o%t"], env=os.environ | variables, capture_output=True, text=True
            )
            return states.stdout.split() == ["idle"] * nodes

        try:
            files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}
            daemon(
                "munged", "--foreground", "--force", *(f"--{option}={folder / file}" for option, file in files.items())
            )
            wait_for((folder / "munge.socket").exists, "munge")
            daemon("slurmctld", "-D")
            for number in range(nodes):
                daemon("slurmd", "-D", "-N", f"n{number}")
            wait_for(idle, "Slurm", 90)
            yield variables
        finally:
            if len(daemons) > 2 and daemons[1].poll() is None:
                subprocess.run(["scancel", "--partition=all"], env=os.environ | variables)
                with suppress(AssertionError):
                    wait_for(idle, "the end of the jobs", 60)
            for each in reversed(daemons):
                each.terminate()
                each.wait()
