"""Stands between an operator and the real API server, and does what a file says.

A status code is answered to every request, and cuts the watches. `stall` silences the watches that
are open. `freeze N` lets N writes of the layout through, and then answers nothing more.

It keeps two counts in a second file: the watches that still deliver, and the requests for the Lease
that it has refused.
"""

import asyncio
import json
import ssl
import sys
from pathlib import Path

import aiohttp
from aiohttp import web


def serve(port, server, authority, token_file, order_file, counts_file):
    context, state = ssl.create_default_context(cafile=authority), {"writes": 0}
    credentials = {"Authorization": f"Bearer {Path(token_file).read_text().strip()}"}
    counts = {"watches": 0, "lease_refusals": 0}

    def order():
        return Path(order_file).read_text()

    def count(name, change):
        counts[name] += change
        partial = Path(f"{counts_file}.partial")
        partial.write_text(json.dumps(counts))
        partial.replace(counts_file)

    async def relay(answer, response):
        count("watches", 1)
        try:
            while not (now := order()).isdigit() and now != "stall":
                try:
                    if not (data := await asyncio.wait_for(answer.content.readany(), 0.1)):
                        return
                    await response.write(data)
                except TimeoutError:
                    continue
        finally:
            count("watches", -1)
        if now == "stall":
            await asyncio.sleep(3600)

    async def handle(request):
        if (now := order()).isdigit():
            count("lease_refusals", "/leases/" in request.path)
            status = {"kind": "Status", "status": "Failure", "code": int(now), "message": "a fault"}
            return web.json_response(status, status=int(now))
        if not now.startswith("freeze"):
            state["writes"] = 0
        elif request.method == "PATCH" and request.path.endswith("/coco-layout"):
            state["writes"] += 1
        headers = {k: v for k, v in request.headers.items() if k in ("Accept", "Content-Type")}
        options = {
            "data": await request.read() or None,
            "headers": headers | credentials,
            "ssl": context,
        }
        frozen = now.startswith("freeze") and state["writes"] >= int(now.split()[1])
        async with (
            aiohttp.ClientSession() as session,
            session.request(request.method, server + request.path_qs, **options) as answer,
        ):
            if "watch" in request.query:
                response = web.StreamResponse(status=answer.status)
                await response.prepare(request)
                await relay(answer, response)
                return response
            if frozen:
                await asyncio.sleep(3600)
            body = await answer.read()
            return web.Response(status=answer.status, body=body, content_type="application/json")

    count("watches", 0)
    application = web.Application()
    application.router.add_route("*", "/{path:.*}", handle)
    web.run_app(application, host="127.0.0.1", port=int(port), print=lambda _: print(flush=True))


if __name__ == "__main__":
    serve(*sys.argv[1:])
