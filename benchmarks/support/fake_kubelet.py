"""Simulates kubelets and core pods, since one machine cannot run hundreds of real ones.

It marks every pod as running at a loopback address, and answers on the control port for all of
them. Each reports the plan that it was given, and the counters of a steady load.
"""

import asyncio
import itertools
import json
import math
import time

from aiohttp import web

from coco.kube.client.api import PODS, Api, ApiError
from coco_elements.protocol.plan import CONTROL_PORT, EGRESS, INGRESS, Push

PPS, SIZE, BUSY = 1000, 512, 0.5  # Each stage uses half of its reservation.
VARIATION = 0.05  # The rate swings by this fraction, about twice a minute.


class Core:
    def __init__(self, name):
        self.name, self.plan, self._started, self._since = name, None, time.monotonic(), {}

    def _chain(self, chain, now):
        seconds = now - self._since.setdefault(chain.name, now)
        packets = int(PPS * (seconds + VARIATION * math.sin(seconds / 5) * 5))
        counts = {"packets": packets, "offeredPackets": packets}
        counts |= {"bytes": packets * SIZE, "offeredBytes": packets * SIZE}
        stages = {
            name: counts | {"cpuSeconds": BUSY * cpu.reserved * seconds}
            for name, cpu in chain.cpu.items()
        }
        ends = {
            "packetsIn": packets * (INGRESS in stages),
            "packetsOut": packets * (EGRESS in stages),
        }
        return {"epoch": chain.route.epoch, "stages": stages} | ends

    def report(self):
        now, plan = time.monotonic(), self.plan
        chains = {chain.name: self._chain(chain, now) for chain in plan.chains} if plan else {}
        used = sum(s["cpuSeconds"] for chain in chains.values() for s in chain["stages"].values())
        report = {"core": self.name, "incarnation": self.name, "cpus": [1], "chains": chains}
        report |= {"uptime": now - self._started, "cpuSeconds": used}
        report["idleSeconds"] = report["uptime"] - used
        if plan:
            report |= {"plan": plan.digest, "links": dict.fromkeys(plan.peers, True)}
            report["configs"] = sorted({element.config for element in plan.elements})
        return json.dumps(report)


async def main():
    cores, api, numbers = {}, await Api.connect(), itertools.count(1)

    async def answer(request):
        core = cores[request.host.partition(":")[0]]
        if request.method == "PUT":
            core.plan = Push.model_validate_json(await request.read()).plan
        return web.Response(text=core.report())

    await (runner := web.ServerRunner(web.Server(answer, access_log=None))).setup()
    await web.TCPSite(runner, "0.0.0.0", CONTROL_PORT, backlog=1024).start()
    while True:
        pending = await api.request("GET", PODS.path(None), fieldSelector="status.phase=Pending")
        for metadata in (pod["metadata"] for pod in pending["items"]):
            address = "127.1.{}.{}".format(*divmod(next(numbers), 250))
            cores[address] = Core(metadata["name"])
            status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}
            status["conditions"] = [{"type": "Ready", "status": "True"}]
            path = PODS.path(metadata["namespace"], metadata["name"])
            try:
                await api.request("PATCH", f"{path}/status", {"status": status})
            except ApiError as error:
                print(error)
        await asyncio.sleep(0.5)


if __name__ == "__main__":
    asyncio.run(main())
