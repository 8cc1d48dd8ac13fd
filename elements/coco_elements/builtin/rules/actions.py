"""What a rule does besides giving its verdict: it counts hits, logs, and answers what it rejects.

Counting is compiled. Records and answers need Python, so they are limited for each second. Past
those limits packets stay on the fast path, and a flood costs no more than it does with `drop`.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.rules.config import Rule, Rules
from coco_elements.builtin.rules.table import NO_RULE, REJECT
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel, records
from coco_elements.sdk.batch import extra_segments
from coco_elements.sdk.steps import Scratch, Step, unpack

# The bits of `Scratch.wanted` that say what Python must do for a packet.
LOG, ANSWER = 1, 2
_NO_COUNTER = -1
_RULE = np.dtype([("counter", "i4"), ("log", "i4")])
_STATUS = np.dtype(
    [(name, "i8") for name in ("second", "logs_left", "answers_left", "unlogged", "unanswered")]
)
RuleRows = Annotated[NDArray[Any], records(_RULE)]


class _Actions(NamedTuple):
    rules: RuleRows
    hits: Int64s
    status: Annotated[NDArray[Any], records(_STATUS)]  # one record
    logs_per_second: int
    answers_per_second: int


@inline
def _asked_for(actions: _Actions, scratch: Scratch, i: int) -> int:
    logs = scratch.rules[i] != NO_RULE and actions.rules[scratch.rules[i]]["log"]
    return (LOG if logs else 0) | (ANSWER if scratch.verdicts[i] == REJECT else 0)


@inline
def _allowed(status: Any) -> int:
    return (LOG if status["logs_left"] else 0) | (ANSWER if status["answers_left"] else 0)


@kernel
def _defer(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Leaves a judged batch to Python if it needs a record or an answer. Says whether it did."""
    actions, working = unpack(state, _Actions), unpack(scratch, Scratch)
    status, batch = actions.status[0], working.batch[0]
    if status["second"] != int(batch["now"]):
        status["second"] = int(batch["now"])
        status["logs_left"] = actions.logs_per_second
        status["answers_left"] = actions.answers_per_second
    if not batch["in_python"]:
        for i in range(len(packets)):
            if _asked_for(actions, working, i) & _allowed(status):
                batch["deferred"] = len(packets)
                return 1
    return 0


@kernel
def _count(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Counts the final verdicts, and fills in `wanted`."""
    actions, working = unpack(state, _Actions), unpack(scratch, Scratch)
    status = actions.status[0]
    for i in range(len(packets)):
        number, asked = working.rules[i], _asked_for(actions, working, i)
        if number != NO_RULE and actions.rules[number]["counter"] != _NO_COUNTER:
            actions.hits[actions.rules[number]["counter"]] += 1 + extra_segments(packets[i])
        working.wanted[i] = granted = asked & _allowed(status)
        status["logs_left"] -= granted & LOG != 0
        status["answers_left"] -= granted & ANSWER != 0
        status["unlogged"] += asked & ~granted & LOG != 0
        status["unanswered"] += asked & ~granted & ANSWER != 0
    return 0


def rule_rows(rules: Sequence[Rule], names: Sequence[str]) -> RuleRows:
    """Rules of one name share a counter."""
    counters: dict[str | None, int] = {name: number for number, name in enumerate(names)}
    return np.array([(counters.get(rule.name, _NO_COUNTER), rule.log) for rule in rules], _RULE)


class ChainActions:
    """One chain's counters and limits, with the steps that follow the rule table's."""

    def __init__(self, rows: RuleRows, names: Sequence[str], config: Rules[Any]) -> None:
        self._names, self._hits = names, np.zeros(len(names), np.int64)
        self._status = status = np.zeros(1, _STATUS)
        actions = _Actions(
            rows, self._hits, status, config.logs_per_second, config.rejects_per_second
        )
        self.defer_step, self.count_step = Step(_defer, actions), Step(_count, actions)

    def take_hits(self) -> dict[str, int]:
        """Returns the hits since the last call, by the rule's name."""
        hits = dict(zip(self._names, self._hits.tolist(), strict=True))
        self._hits[:] = 0
        return hits

    def take_events(self) -> dict[str, int]:
        """Returns how many packets have got no record or no answer because of the limits."""
        status = self._status[0]
        events = {name: int(status[name]) for name in ("unlogged", "unanswered") if status[name]}
        status["unlogged"] = status["unanswered"] = 0
        return events
