"""Runs in a test's pod, as a server or as one of several clients. A client prints JSON."""

import contextlib
import json
import os
import select
import signal
import socket
import sys
import threading
import time

TCP_PORTS, UDP_PORT = (8080, 8081, 2525), 5353


def udp(port=0):
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.bind(("", int(port)))
    return made


def echo(connection, peer):
    with connection, contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(f"{peer:<40}".encode())
        while data := connection.recv(1 << 16):
            connection.sendall(data)


def serve():
    """Tells each TCP client its address, echoes everything, and logs each datagram with a name."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    datagrams = udp(UDP_PORT)
    servers = [socket.create_server(("", port)) for port in TCP_PORTS]
    print("serving")
    while True:
        for ready in select.select([datagrams, *servers], [], [])[0]:
            if ready is datagrams:
                data, sender = datagrams.recvfrom(1 << 16)
                if data.startswith(b"named "):
                    print(data[:100].decode().rstrip())
                datagrams.sendto(data, sender)
            else:
                connection, (peer, _) = ready.accept()
                threading.Thread(target=echo, args=(connection, peer), daemon=True).start()


def exchange(connection, size):
    data, back = os.urandom(size), b""
    threading.Thread(target=connection.sendall, args=(data,)).start()
    while len(back) < size:
        back += (received := connection.recv(1 << 20))
        assert received, "the connection was closed"
    assert back == data


def connect(address, port=8080, size=1000, seconds=20):
    """Returns the address that the server saw, or None if it cannot be reached."""
    try:
        connection = socket.create_connection((address, int(port)), float(seconds))
    except TimeoutError:
        return None
    connection.settimeout(60)
    seen = connection.recv(40).decode().strip()
    exchange(connection, int(size))
    return seen


def send(address, name, size=0, port=UDP_PORT, source_port=0):
    """Sends one datagram that the server logs, without waiting."""
    family, _, _, _, target = socket.getaddrinfo(address, port)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as client:
        client.bind(("", int(source_port)))
        client.sendto(f"named {name}".ljust(int(size)).encode(), target)


def datagrams(address, *sizes):
    """Returns the sizes that came back whole."""
    client = udp()
    client.settimeout(20)
    for size in map(int, sizes):
        client.sendto(data := os.urandom(size), (address, UDP_PORT))
        assert client.recv(1 << 16) == data
    return list(map(int, sizes))


def stream(address, bytes_per_second=50_000):
    """Keeps a connection busy and sends 100 datagrams a second, until it reads a line."""
    connection, client = socket.create_connection((address, 8080), 60), udp()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.recv(40)
    missing, sent, stop = set(), 0, threading.Event()

    def keep_busy():
        due = began = time.monotonic()
        size = int(bytes_per_second) // 20
        # After a delay it catches up slowly, since a burst would look like a rise in load.
        while not stop.wait(max(due := due + 0.05, began + 0.045) - time.monotonic()):
            began = time.monotonic()
            exchange(connection, size)
        exchange(connection, size)
        finished.append(True)

    def collect(seconds):
        deadline = time.monotonic() + seconds
        while select.select([client], [], [], max(0, deadline - time.monotonic()))[0]:
            missing.discard(int(client.recv(100)))

    finished, busy = [], threading.Thread(target=keep_busy)
    busy.start()
    print("started")
    while not select.select([sys.stdin], [], [], 0)[0]:
        missing.add(sent := sent + 1)
        client.sendto(b"%d" % sent, (address, UDP_PORT))
        collect(0.01)
    stop.set()
    busy.join()
    for _ in range(50):
        collect(0.1 * bool(missing))
    return {"lost": len(missing), "connected": bool(finished)}


def blocked_at(address):
    """Returns the time of the first of many datagrams in a row that got no answer."""
    client, silent_since = udp(), None
    print("started")
    while silent_since is None or time.time() - silent_since < 1:
        sent = time.time()
        client.sendto(b"x", (address, UDP_PORT))
        if select.select([client], [], [], 0.02)[0]:
            client.recv(100)
            silent_since = None
            time.sleep(0.005)
        else:
            silent_since = silent_since or sent
    return silent_since


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
