"""Takes the last decision and an observation, and makes the next decision."""

from coco.control.decide import image_support, pod_replacement, rollout
from coco.control.decide.autoscaler import Autoscaler
from coco.control.decide.background import BackgroundAdmission
from coco.control.decide.pod_selection import PodSelector
from coco.control.settings import Settings
from coco.control.steps import Decision, Observation


class DecisionMaker:
    """Holds the steps that have a memory. The others are plain functions."""

    def __init__(self, settings: Settings) -> None:
        self._admission = BackgroundAdmission(settings)
        self._autoscaler = Autoscaler(settings)
        self._selector = PodSelector()

    async def decide(self, last: Decision, observation: Observation) -> Decision:
        """Admission, scaling and pod replacement each change where chains are wanted.

        The rollout then takes each chain one step from where it runs towards there.
        """
        requests = image_support.hold_back(last.layout, observation)
        admitted = await self._admission.step(last, requests, observation.budget)
        with self._admission.redo_on_error():
            scaled = self._autoscaler.step(admitted.layout, observation)
            replaced = pod_replacement.step(scaled.layout, observation)
            unsupported = image_support.check(replaced.layout, admitted.configs, observation)
            signals = rollout.RolloutInput.of(observation, replaced.without_handover, unsupported)
            layout = rollout.advance(replaced.layout, signals)
        return Decision(
            layout=layout,
            configs=admitted.configs,
            startable=rollout.startable(layout, observation.cores, observation.budget),
            cpu_limits=scaled.cpu_limits,
            pod_sizes=scaled.pod_sizes,
            refused=unsupported | admitted.refused,
            pending=admitted.pending,
            placing_seconds=admitted.placing_seconds,
            warnings=scaled.warnings,
            events=(*last.events, *scaled.events, *replaced.events),
            has_traffic=scaled.has_traffic,
            selection=self._selector.step(layout, requests, observation.workloads),
        )
