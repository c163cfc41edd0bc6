"""Test hosts on one Linux machine: network namespaces on a private bridge, with an optional delay on every link.

Needs root, iproute2 and, for delays, vde-switch and vde-wirefilter. The hosts have no route to anything but each
other, and all that is made here lives in their namespaces and a temporary folder, which go at the end.
"""

import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

SUBNET = "198.18.0"  # reserved for benchmarks by RFC 2544
MOST_HOSTS = 32  # Linux's default neighbour table holds no more
SWITCH_POLLS = 200  # while waiting for vde_switch to start
SECONDS_PER_POLL = 0.05

# Open MPI calls this as it would ssh. A host's name is its address, so nothing is looked up.
_AGENT = """#!/bin/sh
host=$1
shift
exec ip netns exec {prefix}-"$host" unshare --uts sh -c 'hostname "$0" && exec sh -c "$1"' "$host" "$*"
"""


def _ip(*arguments: Any) -> str:
    return subprocess.run(["ip", *map(str, arguments)], check=True, capture_output=True, text=True, timeout=30).stdout


def missing_requirement(delays: bool) -> str | None:
    """Why the hosts cannot be made on this machine, or None if they can."""
    tools = ["ip", "unshare", "mpirun"]
    if delays:
        tools += ["vde_switch", "wirefilter"]
    missing = [tool for tool in tools if not shutil.which(tool)]
    if missing:
        return f"it needs {', '.join(missing)}: apt-get install iproute2 vde-switch vde-wirefilter"
    if b"Open MPI" not in subprocess.run(["mpirun", "--version"], capture_output=True).stdout:
        return "it needs Open MPI's mpirun"
    is_allowed = subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode == 0
    return None if is_allowed else "it needs root, to make network namespaces"


class Network:
    """The hosts, and a hub that joins them. All that it makes is undone when `cleanup` closes."""

    def __init__(self, count: int, folder: Path, cleanup: ExitStack) -> None:
        if not 1 <= count <= MOST_HOSTS:
            raise SystemExit(f"give 1 to {MOST_HOSTS} hosts")
        self.hosts = [f"{SUBNET}.{number + 1}" for number in range(count)]
        self._prefix = f"mak{os.getpid()}"
        self._folder = folder
        self._cleanup = cleanup
        self._agent = folder / "agent"
        self._agent.write_text(_AGENT.format(prefix=self._prefix))
        self._agent.chmod(0o700)

    def _namespace(self, name: str) -> str:
        return f"{self._prefix}-{name}"

    def _at_hub(self, *arguments: Any) -> None:
        _ip("-n", self._namespace("hub"), *arguments)

    def _add_namespace(self, name: str) -> None:
        _ip("netns", "add", self._namespace(name))
        self._cleanup.callback(_ip, "netns", "delete", self._namespace(name))
        self._cleanup.callback(self.kill, name)
        _ip("-n", self._namespace(name), "link", "set", "lo", "up")

    def _add_bridge(self, name: str) -> None:
        self._at_hub("link", "add", name, "type", "bridge")
        self._at_hub("link", "set", name, "up")

    def _start_at_hub(self, *command: Any) -> None:
        """They stop when their input closes. They come before the ranks, whose polling would starve them."""
        inside = ["ip", "netns", "exec", self._namespace("hub"), "nice", "-n", "-20", *map(str, command)]
        process = subprocess.Popen(inside, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)

    def _delay_line(self, number: int, milliseconds: float) -> str:
        """A bridge that reaches the main one through wirefilter, since many kernels lack netem."""
        bridge = f"side{number}"
        near = f"near{number}"
        far = f"far{number}"
        sockets = self._folder / f"vde{number}"
        self._add_bridge(bridge)
        for tap, master in ((near, bridge), (far, "main")):
            self._at_hub("tuntap", "add", tap, "mode", "tap")
            self._at_hub("link", "set", tap, "master", master, "up")
        self._start_at_hub("vde_switch", "--hub", "--tap", near, "--sock", sockets)
        for _ in range(SWITCH_POLLS):
            if (sockets / "ctl").exists():
                self._start_at_hub("wirefilter", "-v", f"{sockets}:tap://{far}", "-d", milliseconds)
                return bridge
            time.sleep(SECONDS_PER_POLL)
        raise SystemExit("vde_switch did not start")

    def connect(self, link_delay_ms: float) -> None:
        self._add_namespace("hub")
        self._add_bridge("main")
        for number, host in enumerate(self.hosts):
            self._add_namespace(host)
            inside = self._namespace(host)
            port = f"port{number}"
            self._at_hub("link", "add", port, "type", "veth", "peer", "name", "eth0", "netns", inside)
            bridge = self._delay_line(number, link_delay_ms) if link_delay_ms else "main"
            self._at_hub("link", "set", port, "master", bridge, "up")
            _ip("-n", inside, "address", "add", f"{host}/24", "dev", "eth0")
            _ip("-n", inside, "link", "set", "eth0", "up")

    def kill(self, host: str) -> None:
        """Every process in that namespace, which only this benchmark can have started."""
        for pid in _ip("netns", "pids", self._namespace(host)).split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)

    def command(self, ranks_per_host: int, *program: Any, options: dict[str, Any] | None = None) -> list[str]:
        """Runs Open MPI's mpirun on the first host, with TCP between all ranks."""
        settings = {
            "plm_rsh_agent": self._agent,
            "plm_rsh_no_tree_spawn": 1,
            "pml": "ob1",
            "btl": "tcp,self",
            "btl_tcp_if_include": f"{SUBNET}.0/24",
            "oob_tcp_if_include": f"{SUBNET}.0/24",
            "mpi_yield_when_idle": 1,  # the hosts share this machine's cores
            **(options or {}),
        }
        slots = ",".join(f"{host}:{ranks_per_host}" for host in self.hosts)
        mpirun = ["mpirun", "--host", slots, "-n", ranks_per_host * len(self.hosts), "--bind-to", "none"]
        for name, value in settings.items():
            mpirun += ["--mca", name, value]
        return [str(self._agent), self.hosts[0], shlex.join(map(str, [*mpirun, *program]))]


@contextmanager
def private_hosts(count: int, link_delay_ms: float = 0) -> Iterator[Network]:
    """A message between two hosts crosses two links."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        network = Network(count, Path(folder), cleanup)
        network.connect(link_delay_ms)
        yield network
