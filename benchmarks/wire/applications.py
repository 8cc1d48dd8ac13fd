"""Sends traffic from the client to the server with iperf3, sockperf and ApacheBench."""

import contextlib
import json
import os
import re
import tempfile
from pathlib import Path

from benchmarks.support import namespaces
from benchmarks.wire.network import SERVER
from testbed.cores import until

PROGRAMS = "iperf3", "sockperf", "ab", "nginx", "nft", "ping", "ss", "taskset"
SECONDS, CONNECTIONS, AT_ONCE = 3, 10_000, 16
MOST_LOSS, SEARCH_STEPS = 0.001, 6
_PORT, _COUNTED_PORT = 5201, 5202
# A frame of 64 bytes has 14 for Ethernet, 28 for IP and UDP, and 4 for its check sequence.
_SMALLEST_PAYLOAD = 18
_IPERF_SERVER = "iperf3", "--server", "--bind", SERVER, "--port", _PORT, "--logfile", os.devnull
_NGINX = f"""
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  access_log off;
  {"".join(f"{k}_temp_path {k};" for k in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))}
  server {{ listen {SERVER}:{_PORT} backlog=4096; return 204; }}
}}
"""


class Applications:
    """Runs on the CPUs that the datapath leaves free, or on all if it leaves none."""

    def __init__(self, network, datapath_cpus):
        self._network = network
        cpus = os.sched_getaffinity(0) - set(datapath_cpus) or os.sched_getaffinity(0)
        self._pinned = "taskset", "--cpu-list", ",".join(map(str, cpus))
        self._client("ping", "-c", 1, "-i", 0.2, "-w", 10, SERVER)  # until ARP has settled

    def throughput(self):
        """The Gbit/s of one TCP stream, as its receiver counts them."""
        with self._server(*_IPERF_SERVER):
            text = self._client("iperf3", "-c", SERVER, "-p", _PORT, "-t", SECONDS, "--json")
        return json.loads(text)["end"]["sum_received"]["bits_per_second"] / 1e9

    def round_trip(self, pps):
        """The median and the 99th percentile in microseconds, with `pps` requests a second."""
        where = "-i", SERVER, "-p", _PORT
        # The sender keeps its rate whatever the replies do. A thousand a second get one.
        load = "--mps", pps, "--reply-every", pps // 1000, "-t", SECONDS, "--full-rtt"
        with self._server("sockperf", "server", *where):
            text = self._client("sockperf", "under-load", *where, *load)
        return [float(_find(rf"percentile {n}\.000 = +(\S+)", text)) for n in (50, 99)]

    def connection_rate(self):
        """New TCP connections a second, each of which carries one HTTP request."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "nginx.conf").write_text(_NGINX)
            with self._server("nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"):
                url = f"http://{SERVER}:{_PORT}/"
                text = self._client("ab", "-q", "-n", CONNECTIONS, "-c", AT_ONCE, url)
        if int(_find(r"Failed requests: +(\d+)", text)):
            raise RuntimeError(f"some requests failed:\n{text}")
        return float(_find(r"Requests per second: +(\S+)", text))

    def loss_free_rate(self):
        """The most 64-byte frames a second that pass with little loss, by RFC 2544's search."""
        client, server = self._network.client, self._network.server
        _add_counter(client, "output", "accept")
        _add_counter(server, "input", "drop")
        most, loss = self._send_small("max")
        if loss < MOST_LOSS:
            return most  # The sender is the limit.
        low, high, best = 0, most, 0
        for _ in range(SEARCH_STEPS):
            sent, loss = self._send_small(round(pps := (low + high) / 2))
            low, high, best = (pps, high, sent) if loss < MOST_LOSS else (low, pps, best)
        return best

    @contextlib.contextmanager
    def tcp_stream(self, mbps):
        """Sends so many MB/s until the block ends, or with None as many as it can."""
        rate = "--bitrate", round((mbps or 0) * 8e6)
        command = "iperf3", "-c", SERVER, "-p", _PORT, "-t", 0, "--logfile", os.devnull, *rate
        with self._server(*_IPERF_SERVER), self._in_background(*command):
            yield

    @contextlib.contextmanager
    def udp_stream(self, size, mpps):
        """Does the same with frames of this size, which the server's kernel discards."""
        _add_counter(self._network.server, "input", "drop")
        rate, payload = round(mpps * 1e6) if mpps else "max", size - 64 + _SMALLEST_PAYLOAD
        load = "--mps", rate, "-m", payload, "-t", 60, "--dontwarmup"
        with self._in_background(
            "sockperf", "throughput", "-i", SERVER, "-p", _COUNTED_PORT, *load
        ):
            yield

    def _in_background(self, *command):
        return namespaces.running(self._network.client, *self._pinned, *command)

    def _send_small(self, pps):
        """Returns the rate that was really sent, and the fraction of it that was lost."""
        ends = self._network.client, self._network.server
        before = [_counted(name) for name in ends]
        load = "--mps", pps, "-m", _SMALLEST_PAYLOAD, "-t", 1, "--dontwarmup"
        text = self._client("sockperf", "throughput", "-i", SERVER, "-p", _COUNTED_PORT, *load)
        sent, arrived = (_counted(name) - old for name, old in zip(ends, before, strict=True))
        return float(_find(r"Message Rate is (\d+)", text)), 1 - arrived / sent

    def _client(self, *command):
        return namespaces.run(self._network.client, *self._pinned, *map(str, command))

    @contextlib.contextmanager
    def _server(self, *command):
        server = self._network.server
        with namespaces.running(server, *self._pinned, *command):
            until(lambda: namespaces.run(server, "ss", "-Hltun", f"sport = {_PORT}"), 10)
            yield


def _find(pattern, text):
    if not (found := re.search(pattern, text)):
        raise RuntimeError(f"a program's output lacks '{pattern}':\n{text}")
    return found[1]


def _add_counter(namespace, hook, verdict):
    """The kernel counts the packets, so that the speed of no receiving program matters."""
    rule = f"type filter hook {hook} priority 0; udp dport {_COUNTED_PORT} counter {verdict};"
    namespaces.run(namespace, "nft", "-f", "-", text=f"table ip count {{ chain c {{ {rule} }}\n}}")


def _counted(namespace):
    return int(_find(r"packets (\d+)", namespaces.run(namespace, "nft", "list table ip count")))
