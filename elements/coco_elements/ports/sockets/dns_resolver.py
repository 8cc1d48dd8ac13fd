"""Keeps a name resolved, on a thread of its own so that no packet waits for DNS."""

import ipaddress
import socket
import threading

_REFRESH_SECONDS = 10
_RETRY_SECONDS = 1


class DnsResolver:
    """Resolves one name again and again. `address` keeps the last answer while DNS fails."""

    def __init__(self, name: str, family: socket.AddressFamily) -> None:
        self.name = name
        self.address: str | None = None
        self.error: str | None = None
        self._family = family
        self._closed = threading.Event()
        try:
            ipaddress.ip_address(name)
        except ValueError:
            threading.Thread(target=self._keep_resolved, daemon=True).start()
        else:
            self._resolve()

    def close(self) -> None:
        self._closed.set()

    def _resolve(self) -> None:
        try:
            found = [str(info[4][0]) for info in socket.getaddrinfo(self.name, 0, self._family)]
        except (OSError, UnicodeError) as error:
            if self.address is None:
                version = 4 if self._family == socket.AF_INET else 6
                self.error = f"remote {self.name} has no IPv{version} address: {error}"
            return
        if self.address not in found:
            self.address = found[0]
        self.error = None

    def _keep_resolved(self) -> None:
        self._resolve()
        while not self._closed.wait(_REFRESH_SECONDS if self.address else _RETRY_SECONDS):
            self._resolve()
