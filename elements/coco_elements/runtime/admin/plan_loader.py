"""Applies the plans that the operator pushes, and saves the last one for a container restart."""

import logging
import threading
from pathlib import Path

from coco_elements.factory import build
from coco_elements.ports.pods.table import PodTable
from coco_elements.protocol.plan import Push, digest, pods_digest
from coco_elements.runtime.engine import Engine

log = logging.getLogger(__name__)


class PlanLoader:
    """Builds a plan's elements off the engine's thread, since large tables take a while."""

    def __init__(self, engine: Engine, folder: Path | None) -> None:
        self._engine = engine
        self._file = folder / "plan.json" if folder else None
        self._configs: dict[str, str] = {}
        self._pods: dict[str, PodTable] = {}
        self._lock = threading.Lock()

    def load(self, push: Push) -> None:
        """Applies a plan. Raises ValueError, and changes nothing, if this core cannot use it."""
        engine, plan = self._engine, push.plan
        if plan.core != engine.context.name:
            raise ValueError(f"this is core {engine.context.name}, not {plan.core}")
        with self._lock:
            known = self._configs | {digest(text): text for text in push.configs.values()}
            wanted = plan.elements
            if missing := sorted({element.config for element in wanted} - known.keys()):
                raise ValueError(f"the plan needs configs that were not sent: {', '.join(missing)}")
            elements = {
                element: engine.context.elements.get(element)
                or build(element.type, element.name, known[element.config], engine.records.log)
                for element in wanted
            }
            tables = self._pods
            if push.pods is not None:
                tables = {chain: PodTable(listed) for chain, listed in push.pods.items()}
            pods = {chain: tuple(table.pods) for chain, table in tables.items()}
            fingerprint = pods_digest(pods)
            engine.call(lambda: engine.apply(plan, elements, tables, fingerprint))
            self._pods = tables
            self._configs = {element.config: known[element.config] for element in wanted}
            self._save(Push(plan=plan, configs=self._configs, pods=pods))

    def restore(self) -> None:
        """Applies the plan that was saved before a restart, if there is one."""
        try:
            with self._lock:
                saved = self._file.read_bytes() if self._file and self._file.exists() else None
            if saved:
                self.load(Push.model_validate_json(saved))
        except (OSError, ValueError) as error:
            log.warning("cannot use the saved plan, so waiting for a new one: %s", error)

    def _save(self, push: Push) -> None:
        if self._file:
            try:
                partial = self._file.with_suffix(".partial")
                partial.write_text(push.model_dump_json())
                partial.replace(self._file)
            except OSError as error:
                log.warning(
                    "cannot save the plan, so a restart will wait for the operator: %s", error
                )
