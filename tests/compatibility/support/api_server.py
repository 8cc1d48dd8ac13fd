"""Just enough of a Kubernetes API server for a real operator process to run against.

A real one cannot be given objects with their recorded uids and statuses, and needs root.
"""

import base64
import contextlib
import copy
import json
import queue
import threading
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

_KINDS = {
    "v1": ["Pod", "Service", "ConfigMap", "Secret", "Event", "ResourceQuota"],
    "coco-sfc.io/v1alpha1": ["ServiceChain", "ElementProfile"],
    "coordination.k8s.io/v1": ["Lease"],
    "networking.k8s.io/v1": ["NetworkPolicy"],
}


def plural_of(kind):
    return kind.lower().replace("policy", "policie") + "s"


_TYPES = {
    plural_of(kind): {"apiVersion": version, "kind": kind}
    for version, kinds in _KINDS.items()
    for kind in kinds
}


def fetch(url, headers=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers or {}), timeout=30) as response:
        return response.read().decode()


def _merged(target, patch):
    if not isinstance(patch, dict):
        return patch
    result = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = _merged(result.get(key), value)
    return result


def _name(item):
    return item["metadata"]["name"]


def _selected(item, selector):
    labels = item["metadata"].get("labels", {})
    terms = (term.partition("=") for term in selector.split(",") if term)
    return all(
        labels.get(key) == value if equals else key in labels for key, equals, value in terms
    )


class ApiServer(ThreadingHTTPServer):
    """Objects are known by their plural and their name alone."""

    request_queue_size = 128

    def __init__(self, objects=()):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.RLock()
        self.requests = []  # the method, plural and name of each write that came over HTTP
        self.before_write = lambda plural, item: None
        self.watches = []
        self._objects = {(plural_of(o["kind"]), _name(o)): o for o in objects}
        self._version = max((int(o["metadata"]["resourceVersion"]) for o in objects), default=0)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        for _, events in self.watches:
            events.put(None)
        self.server_close()

    def items(self, plural=None):
        with self.lock:
            return [item for (own, _), item in self._objects.items() if plural in (None, own)]

    def get(self, plural, name):
        return self._objects.get((plural, name))

    def create(self, plural, namespace, item):
        with self.lock:
            item = _TYPES[plural] | copy.deepcopy(item)
            number = self._version + 1
            item["metadata"] |= {
                "name": item["metadata"].get("name") or f"{plural}-{number}",
                "namespace": namespace,
                "uid": str(uuid.uuid4()),
                "generation": 1,
                "creationTimestamp": f"2026-01-01T00:{number // 60 % 60:02}:{number % 60:02}Z",
            }
            if plural == "pods":
                item["status"] = {"phase": "Pending"}
            if plural == "services":
                item["spec"]["clusterIP"] = f"192.0.2.{len(self.items(plural)) + 1}"
                if item["spec"]["type"] != "ClusterIP":
                    item["spec"]["ports"][0]["nodePort"] = 30000 + number
            for key, text in item.pop("stringData", {}).items():
                item.setdefault("data", {})[key] = base64.b64encode(text.encode()).decode()
            return self._store(plural, item, "ADDED")

    def patch(self, plural, name, patch):
        with self.lock:
            old = self._objects[plural, name]
            new = copy.deepcopy(_merged(old, patch))
            new["metadata"]["generation"] += new.get("spec") != old.get("spec")
            return self._store(plural, new, "MODIFIED")

    def delete(self, plural, name):
        with self.lock:
            item = self._store(plural, copy.deepcopy(self._objects[plural, name]), "DELETED")
            del self._objects[plural, name]
            return item

    def _store(self, plural, item, event):
        self.before_write(plural, item)
        self._version += 1
        item["metadata"]["resourceVersion"] = str(self._version)
        self._objects[plural, _name(item)] = item
        for watched, events in self.watches:
            if watched == plural:
                events.put({"type": event, "object": item})
        return item


def _discovery():
    groups = [version.split("/") for version in _KINDS if "/" in version]
    pages = {
        "/version": {"major": "1", "minor": "37"},
        "/api": {"versions": ["v1"]},
        "/apis": {
            "groups": [
                {"name": name, "preferredVersion": {"version": v}, "versions": [{"version": v}]}
                for name, v in groups
            ]
        },
    }
    for version, kinds in _KINDS.items():
        common = {"namespaced": True, "verbs": ["get", "list", "watch", "patch"]}
        resources = [
            common | {"name": plural_of(kind), "singularName": kind.lower(), "kind": kind}
            for kind in kinds
        ]
        pages[f"/apis/{version}" if "/" in version else "/api/v1"] = {"resources": resources}
    return pages


_DISCOVERY = _discovery()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        if page := _DISCOVERY.get(url.path.rstrip("/")):
            return self._reply(page)
        words = url.path.split("/")[3 if url.path.startswith("/api/") else 4 :]
        namespace, words = (words[1], words[2:]) if words[0] == "namespaces" else (None, words)
        plural, name, *rest = [*words, None]
        query = dict(parse_qsl(url.query))
        with contextlib.suppress(ConnectionError):
            if rest[:1] == ["proxy"]:
                pod, port = name.split(":")
                address = self.server.get(plural, pod)["status"]["podIP"]
                return self._reply(fetch(f"http://{address}:{port}/{rest[1]}"))
            if query.get("watch"):
                return self._watch(plural, query.get("labelSelector", ""))
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
            if rest[:1] == ["resize"]:  # Its patch is merged into the list of containers.
                (container,) = self.server.get(plural, name)["spec"]["containers"]
                body["spec"]["containers"] = [_merged(container, *body["spec"]["containers"])]
            with self.server.lock:
                answer = self._answer(plural, namespace, name, body, query)
            return self._reply(*answer)
        return None

    do_POST = do_PATCH = do_DELETE = do_GET

    def _answer(self, plural, namespace, name, body, query):
        server = self.server
        if name and not server.get(plural, name):
            return {"message": f"{plural} {name} not found"}, 404
        if self.command == "GET" and name:
            return server.get(plural, name), 200
        if self.command == "GET":
            items = [
                item
                for item in server.items(plural)
                if namespace in (None, item["metadata"]["namespace"])
                and _selected(item, query.get("labelSelector", ""))
                and query.get("fieldSelector") in (None, f"metadata.name={_name(item)}")
            ]
            kind = _TYPES[plural] | {"kind": _TYPES[plural]["kind"] + "List"}
            return kind | {"metadata": {"resourceVersion": "1"}, "items": items}, 200
        name = name or body["metadata"].get("name")
        server.requests.append((self.command, plural, name))
        if self.command == "PATCH":
            return server.patch(plural, name, body), 200
        if self.command == "DELETE":
            return server.delete(plural, name), 200
        if server.get(plural, name):
            return {"message": f"{plural} {name} already exists"}, 409
        return server.create(plural, namespace, body), 201

    def _watch(self, plural, selector):
        events = queue.SimpleQueue()
        with self.server.lock:
            # Starting with every object makes up for changes since the caller's list.
            for item in self.server.items(plural):
                events.put({"type": "MODIFIED", "object": item})
            self.server.watches.append((plural, events))
        self._reply("")
        while event := events.get():
            if _selected(event["object"], selector):
                self.wfile.write(json.dumps(event).encode() + b"\n")

    def _reply(self, body, status=200):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    def log_message(self, *_):
        """A line for each request would bury the operator's log."""
