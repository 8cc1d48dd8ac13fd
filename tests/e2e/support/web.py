"""Runs on a test host: an HTTP server with a UDP echo beside it, or their clients."""

import hashlib
import http.client
import json
import os
import random
import select
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_IP_MTU_DISCOVER = 10


def udp():
    peer = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    peer.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)
    return peer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Ends", f"{self.client_address[0]} {self.server.server_address[0]}")
        self.send_header("Digest", hashlib.sha256(body).hexdigest())
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def serve(address):
    server, echo = ThreadingHTTPServer((address, 8080), Handler), udp()
    echo.bind((address, 8080))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print("listening", flush=True)
    while True:
        echo.sendto(*echo.recvfrom(65536))


def use(address):
    """Keeps connections open and busy, and makes new ones, until its input ends.

    It answers each line of its input once it has made five more rounds of requests. It fails on
    the first wrong answer from a server. Else it prints who the servers saw and were.
    """

    def post(connection):
        body = os.urandom(random.choice([1, 1400, 100_000]))
        connection.request("POST", "/", body)
        response = connection.getresponse()
        assert response.read() == body
        assert response.headers["Digest"] == hashlib.sha256(body).hexdigest()
        return response.headers["Ends"]

    kept = [http.client.HTTPConnection(address, timeout=20) for _ in range(16)]
    first, fresh, peer = [post(connection) for connection in kept], [], udp()
    peer.connect((address, 80))
    lost = []
    peer.settimeout(3)
    print("connected", flush=True)
    answer_at = None
    while True:
        if len(fresh) == answer_at:
            print("five more", flush=True)
        if select.select([sys.stdin], [], [], 0.2)[0]:
            if not sys.stdin.readline():
                break
            answer_at = len(fresh) + 5
        assert [post(connection) for connection in kept] == first
        fresh.append(post(connection := http.client.HTTPConnection(address, timeout=20)))
        connection.close()
        for size in (1422, 1423, 9000, 60_000):
            peer.send(datagram := os.urandom(size))
            try:
                assert peer.recv(65536) == datagram
            except TimeoutError:
                lost.append(size)
    print(json.dumps({"kept": first, "fresh": fresh, "lost": lost}))


if __name__ == "__main__":
    {"serve": serve, "use": use}[sys.argv[1]](*sys.argv[2:])
