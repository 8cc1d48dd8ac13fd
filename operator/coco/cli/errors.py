"""How a verb fails: the exit statuses, and the exception that `main` turns into one."""

from coco.manifests.loader import Diagnostic

CANNOT_SERVE, BAD_INPUT = 1, 2


class CommandError(Exception):
    """Ends a verb with an exit status and error messages."""

    def __init__(self, status: int, *diagnostics: Diagnostic | str, **details: object) -> None:
        # `details` are further keys of the JSON output.
        self.status, self.details = status, details
        self.diagnostics = [
            Diagnostic("", None, m) if isinstance(m, str) else m for m in diagnostics
        ]
