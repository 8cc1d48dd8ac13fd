"""Reads the cores' last scrapes out of Prometheus, and puts them back into the form of reports."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from prometheus_api_client.exceptions import PrometheusApiClientException
from prometheus_api_client.prometheus_connect import PrometheusConnect
from requests import RequestException
from urllib3 import Retry

from coco_elements.protocol import metric_names
from coco_elements.protocol.report import ChainReport, CoreReport, StageReport

_TIMEOUT_SECONDS = 2
# Twice the longest scrape interval in common use.
STALE_SECONDS = 60.0
# What the scaler goes by. A scrape that lacks any of it is of no use.
_CORE = {"cpu_seconds", "idle_seconds"}
_CHAIN = {"packets_in", "queued"}
_STAGE = {"packets", "bytes", "offered_packets", "cpu_seconds", "queued", "fill"}
_NEWER_STAGE = {"frames", "batches"}  # An older core does not export these.
_FIELDS = {
    metric_names.PREFIX + name: field
    for table, wanted in (
        (metric_names.CORE, _CORE),
        (metric_names.CHAIN, _CHAIN),
        (metric_names.STAGE, _STAGE | _NEWER_STAGE),
    )
    for field, name, _ in table
    if field in wanted
} | {metric_names.PREFIX + metric_names.UPTIME: "uptime"}

Sample = Mapping[str, Any]


class Unavailable(Exception):
    """Prometheus cannot be asked. The message has no URL, which may hold a password."""


def _one_of(names: Iterable[str]) -> str:
    return json.dumps("|".join(map(re.escape, sorted(names))))


class Prometheus:
    def __init__(self, url: str) -> None:
        # The cores can be read instead, so a slow answer is worse than none.
        self._client = PrometheusConnect(
            url.rstrip("/"), retry=Retry(total=0), timeout=_TIMEOUT_SECONDS, method="POST"
        )

    def samples(self, cores: Iterable[str]) -> list[Sample]:
        """Blocks. Raises Unavailable."""
        query = f"{{__name__=~{_one_of(_FIELDS)}, core=~{_one_of(cores)}}}"
        try:
            found: list[Sample] = self._client.custom_query(query)
            for sample in found:
                sample["metric"]["core"], sample["metric"]["__name__"], float(sample["value"][1])
        except PrometheusApiClientException as error:
            raise Unavailable(f"it refused the query: {str(error)[:60]}") from error
        except (ValueError, LookupError, TypeError) as error:
            raise Unavailable("its answer is not that of a Prometheus") from error
        except RequestException as error:
            raise Unavailable(f"it does not answer ({type(error).__name__})") from error
        return found


def _rebuild(scrape: list[Sample], direct: CoreReport, stale_seconds: float) -> CoreReport | str:
    values: dict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
    for sample in scrape:
        labels, value = sample["metric"], float(sample["value"][1])
        if not math.isfinite(value) or value < 0:
            return f"{labels['__name__']} is {value}"
        at = labels.get("chain", ""), labels.get("element", "")
        values[at][_FIELDS[labels["__name__"]]] = int(value) if value.is_integer() else value
    core = values.pop(("", ""))
    if direct.uptime - core["uptime"] > stale_seconds:
        return f"its last scrape is over {stale_seconds:g} s old"
    chains = {chain: fields for (chain, step), fields in values.items() if not step}
    stages: dict[str, dict[str, StageReport]] = defaultdict(dict)
    complete = core.keys() >= _CORE and all(fields.keys() == _CHAIN for fields in chains.values())
    for (chain, step), fields in values.items():
        if step:
            complete &= fields.keys() >= _STAGE and chain in chains
            stages[chain][step] = StageReport.model_construct(**fields)
    if not complete or any(
        c.stages and n in chains and not stages[n] for n, c in direct.chains.items()
    ):
        return "some of its series are missing"
    rebuilt = {n: ChainReport.model_construct(**f, stages=stages[n]) for n, f in chains.items()}
    return direct.model_copy(update=core | {"chains": rebuilt})


def reports(
    samples: Iterable[Sample], direct: Mapping[str, CoreReport], stale_seconds: float
) -> dict[str, CoreReport | str]:
    """Each core's last scrape, or what is wrong with it. `direct` tells how old that is."""
    scrapes: dict[tuple[str, str, str], list[Sample]] = defaultdict(list)
    for sample in samples:
        labels = sample["metric"]
        scrapes[labels["core"], labels.get("job", ""), labels.get("instance", "")].append(sample)
    found: dict[str, CoreReport | str] = dict.fromkeys(direct, "it has no series of this process")
    # A core may be scraped by several jobs, and its name may have been another process's.
    for (core, _, _), scrape in sorted(scrapes.items(), key=lambda item: item[0]):
        incarnations = {sample["metric"].get("incarnation") for sample in scrape} - {None}
        if isinstance(found.get(core), str) and incarnations == {direct[core].incarnation}:
            found[core] = _rebuild(scrape, direct[core], stale_seconds)
    return found
