"""A scratch cluster, and the counters of its processes."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..server import HOST, Account, Server, free_port, serving

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")


@dataclass(frozen=True)
class Reading:
    """Counters since the processes started, or the difference of two such."""

    # The proxies' `minuet.stats`, summed; `network_bytes` includes the memnodes'.
    stats: dict[str, int]
    # For each memnode.
    requests: list[int]
    # For `proxy`, `metadata`, `leader` (the others) and `follower`.
    cpu_seconds: dict[str, float]

    def __sub__(self, earlier: "Reading") -> "Reading":
        return Reading(
            {name: value - earlier.stats[name] for name, value in self.stats.items()},
            [now - then for now, then in zip(self.requests, earlier.requests, strict=True)],
            {role: seconds - earlier.cpu_seconds[role] for role, seconds in self.cpu_seconds.items()},
        )

    @property
    def skew(self) -> float:
        """The busiest memnode's requests over the mean."""
        return max(self.requests) * len(self.requests) / sum(self.requests)


@dataclass(frozen=True)
class Cluster:
    data: Path
    proxies: list[Server]

    def read(self) -> Reading:
        stats: dict[str, int] = {}
        for proxy in self.proxies:
            with proxy.connect() as connection:
                for name, value in connection.execute("SELECT name, value FROM minuet.stats"):
                    stats[str(name)] = stats.get(str(name), 0) + int(str(value))
        with self.proxies[0].connect() as connection:
            nodes = connection.execute("SELECT memnode, role, requests, network_bytes FROM minuet.nodes").fetchall()
        stats["network_bytes"] += sum(int(str(node[3])) for node in nodes)
        requests = [0] * len({node[0] for node in nodes})
        for memnode, _, served, _ in nodes:
            requests[int(str(memnode))] += int(str(served))
        roles = ["metadata" if node[:2] == (0, "leader") else str(node[1]) for node in nodes]
        cpu = dict.fromkeys(("proxy", "metadata", "leader", "follower"), 0.0)
        # The file lists the replicas in the view's order, and then the proxies.
        for role, pid in zip(roles + ["proxy"] * len(self.proxies), self.pids(), strict=True):
            cpu[role] += cpu_seconds(pid)
        return Reading(stats, requests, cpu)

    def pids(self) -> list[int]:
        return [int(line.split()[1]) for line in (self.data / "pids").read_text().splitlines()]


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / TICKS_PER_SECOND


@dataclass(frozen=True)
class Machine:
    binary: Path
    scratch: Path | None

    @contextmanager
    def cluster(self, memnodes: int, replicas: int = 1, proxies: int = 1, *proxy_options: str) -> Iterator[Cluster]:
        with tempfile.TemporaryDirectory(dir=self.scratch) as directory:
            data, first = Path(directory) / "cluster", free_port()
            servers = [Server("Cluster", first + index) for index in range(proxies)]
            command = [str(self.binary.resolve()), "cluster", f"--data={data}", f"--listen={HOST}:{first}"]
            command += [f"--memnodes={memnodes}", f"--replicas={replicas}", f"--proxies={proxies}", "--"]
            with serving(servers[-1], [*command, *proxy_options], Path(directory), Account()):
                yield Cluster(data, servers)
