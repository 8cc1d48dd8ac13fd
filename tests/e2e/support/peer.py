"""Runs on a test host: a server that echoes and hashes, or a client that sends random bytes."""

import hashlib
import os
import select
import socket
import sys
import threading
import time

CHUNK = 100_000
DIGEST = 64


def echo(connection):
    digest = hashlib.sha256()
    with connection:
        while data := connection.recv(CHUNK):
            digest.update(data)
            connection.sendall(data)
        connection.sendall(digest.hexdigest().encode())


def serve(address, *ports):
    servers = [socket.create_server((address, int(port))) for port in ports]
    print("listening", flush=True)
    while True:
        for server in select.select(servers, [], [])[0]:
            threading.Thread(target=echo, args=[server.accept()[0]], daemon=True).start()


def collect(connection, results):
    digest, tail = hashlib.sha256(), b""
    while data := connection.recv(CHUNK):
        tail += data
        digest.update(tail[:-DIGEST])
        tail = tail[-DIGEST:]
    results += [tail.decode(), digest.hexdigest()]


def send(address, port, megabytes, rate):
    try:
        connection = socket.create_connection((address, int(port)), timeout=3)
    except TimeoutError:
        print("closed")
        return
    connection.settimeout(60)
    digest, size, results, started = hashlib.sha256(), 0, [], time.monotonic()
    reader = threading.Thread(target=collect, args=[connection, results])
    reader.start()
    while size < float(megabytes) * 1e6:
        data = os.urandom(min(CHUNK, int(float(rate) * 20_000) or CHUNK))  # 50 a second
        digest.update(data)
        connection.sendall(data)
        size += len(data)
        if float(rate):
            pause = max(0, started + size / float(rate) / 1e6 - time.monotonic())
            if select.select([sys.stdin], [], [], pause)[0]:
                break
    connection.shutdown(socket.SHUT_WR)
    reader.join()
    print(size, digest.hexdigest(), *results)


if __name__ == "__main__":
    {"serve": serve, "send": send}[sys.argv[1]](*sys.argv[2:])
