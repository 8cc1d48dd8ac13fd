"""How a verb fails: the exit statuses, and the exception that `main` turns into one."""

from coco.manifests.loader import Diagnostic

CANNOT_SERVE, BAD_INPUT = 1, 2


class CommandError(Exception):
    def __init__(self, status: int, *diagnostics: Diagnostic | str, **details: object) -> None:
        self.status, self.details = status, details  # The details are more keys of the JSON.
        self.diagnostics = [
            Diagnostic("", None, m) if isinstance(m, str) else m for m in diagnostics
        ]
