"""The HTTP server: the page's files, and a WebSocket for each tab."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aiohttp import web

from risctl.client import Client
from risctl.errors import RisctlError
from risctl.web.guard import HEADERS, Guard
from risctl.web.tab import MAX_FILE_BYTES, Tab
from risctl.web.watcher import Watcher

STATIC = Path(__file__).with_name("static")
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
MAX_TABS = 32
STATUS_S = 1.0
"""How long the daemon may take to answer before the page calls it gone."""
CHANGE_S = 3.0
HEARTBEAT_S = 5.0
"""A tab that does not answer for half as long again loses its lease, as when a laptop's lid closes."""


async def serve(
    connect: Callable[[float], Client],
    host: str,
    port: int,
    guard: Guard,
    ready: Callable[[int], None],
    seconds: float | None = None,
) -> None:
    """Until SIGINT or SIGTERM, or for `seconds`. `connect(timeout_s)` makes a client, and `ready` gets the port."""
    watcher = Watcher(connect(STATUS_S))
    files = {path.name: (path.read_bytes(), TYPES[path.suffix]) for path in STATIC.iterdir() if path.suffix in TYPES}
    sockets: set[web.WebSocketResponse] = set()

    async def file(request: web.Request) -> web.Response:
        if (found := files.get(request.match_info["name"] or "index.html")) is None:
            raise web.HTTPNotFound
        return web.Response(body=found[0], content_type=found[1], charset="utf-8", headers=HEADERS)

    async def live(request: web.Request) -> web.WebSocketResponse:
        if len(sockets) >= MAX_TABS:
            raise web.HTTPServiceUnavailable(text=f"The limit is {MAX_TABS} open pages.\n")
        socket = web.WebSocketResponse(
            heartbeat=HEARTBEAT_S, max_msg_size=2 * MAX_FILE_BYTES, compress=False, timeout=1
        )
        await socket.prepare(request)
        sockets.add(socket)
        try:
            with connect(CHANGE_S) as client:
                await Tab(socket, watcher, client, request.remote).serve()
        finally:
            sockets.discard(socket)
        return socket

    async def hang_up(_: web.Application) -> None:
        await asyncio.gather(*(socket.close() for socket in set(sockets)))

    app = web.Application(middlewares=[guard.check])
    app.add_routes([web.get("/live", live), web.get("/{name:[a-z.]*}", file)])
    app.on_shutdown.append(hang_up)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2 * CHANGE_S)
    await runner.setup()
    watching, stopped = asyncio.create_task(watcher.run()), asyncio.Event()
    watching.add_done_callback(lambda _: stopped.set())
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopped.set))
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise RisctlError(f"cannot listen on {host}:{port}: {error.strerror}; choose another --bind") from None
        ready(runner.addresses[0][1])
        with suppress(TimeoutError):
            await asyncio.wait_for(stopped.wait(), seconds)
    finally:
        await runner.cleanup()
        if not watching.cancel():
            watching.result()
