"""A core's HTTP endpoint. Probes and metrics are open; the rest needs the pool's token."""

import hmac
import math
import socket
import sys
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from coco_elements.protocol.plan import TERM_HEADER, Push
from coco_elements.protocol.report import OVERLOAD_WAIT_SECONDS
from coco_elements.runtime.admin import metrics
from coco_elements.runtime.admin.fencing import Fence
from coco_elements.runtime.admin.plan_loader import PlanLoader
from coco_elements.runtime.engine import Engine

_MAX_BODY = 64 << 20


class ControlServer(ThreadingHTTPServer):
    """Serves health checks, metrics, reports and plans, on threads beside the engine."""

    def __init__(
        self, server: socket.socket, token: str, engine: Engine, loader: PlanLoader, fence: Fence
    ) -> None:
        super().__init__(server.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = server
        self.credentials = f"Bearer {token}".encode()
        self.engine = engine
        self.loader = loader
        self.fence = fence

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A client that disconnects is not an error.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: ControlServer
    protocol_version = "HTTP/1.1"
    timeout = 30
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        try:
            self._serve()
        except TimeoutError:
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, "the engine does not answer")
        except ValueError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))

    do_PUT = do_POST = do_GET

    def _serve(self) -> None:
        engine, request = self.server.engine, f"{self.command} {self.path.partition('?')[0]}"
        given = self.headers.get("Authorization", "").encode()
        if request == "GET /healthz":
            self._reply(engine.call(lambda: b"ok\n"), "text/plain")
        elif request == "GET /metrics":
            self._reply(metrics.render(engine.call(engine.report)), CONTENT_TYPE_PLAIN_0_0_4)
        elif not hmac.compare_digest(given, self.server.credentials):
            self._refuse(HTTPStatus.UNAUTHORIZED, "this needs the pool's token")
        elif not self.server.fence.admits(int(self.headers.get(TERM_HEADER, 0))):
            self._refuse(HTTPStatus.CONFLICT, "a later leader has taken over")
        elif request == "GET /overload":
            known = int(self.path.partition("?after=")[2] or 0)
            engine.overloads.await_next(known, OVERLOAD_WAIT_SECONDS)
            self._reply(b"%d\n" % engine.overloads.count, "text/plain")
        elif request in ("GET /report", "PUT /plan", "POST /drain", "POST /leave"):
            engine.needed_at = time.monotonic()
            if request == "PUT /plan":
                self.server.loader.load(Push.model_validate_json(self._body()))
            elif request == "POST /drain":
                engine.call(engine.stop_receiving)
            self._reply(engine.call(engine.report).model_dump_json().encode(), "application/json")
            if request == "POST /leave":  # Set after the reply, as the process may then exit.
                engine.needed_at = -math.inf
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "no such request")

    def _body(self) -> bytes:
        size = int(self.headers.get("Content-Length", 0))
        if not 0 <= size <= _MAX_BODY:
            raise ValueError(f"a plan may be at most {_MAX_BODY} bytes long")
        return self.rfile.read(size)

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self.close_connection = True
        self._reply(f"{reason}\n".encode(), "text/plain", status)

    def _reply(self, body: bytes, kind: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, since the operator polls every second."""
