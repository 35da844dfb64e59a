"""`risctl web`."""

import re
import secrets
from typing import Annotated

from typer import Option

from risctl.cli.options import Remote
from risctl.cli.terminal import note, say
from risctl.errors import InputError, import_extra

MIN_TOKEN = 12


def web(
    daemon: Remote,
    bind: Annotated[
        str, Option(metavar="HOST:PORT", help="Where to listen; port 0 takes a free one.")
    ] = "127.0.0.1:8556",
    token: Annotated[
        str | None, Option(envvar="RISCTL_WEB_TOKEN", help="Needed beyond loopback, where one is made if not given.")
    ] = None,
    allow_host: Annotated[list[str] | None, Option(metavar="NAME", help="Another name of this machine.")] = None,
) -> None:
    """Serve a page that shows the surface and lets you change it.

    It prints the page's address, and runs until Ctrl-C.
    """
    if not (match := re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):(\d{1,5})", bind)) or int(match[3]) > 65535:
        raise InputError(f"--bind {bind}: write HOST:PORT, such as 127.0.0.1:8556, or 0.0.0.0:8556 for every network")
    if token is not None and not re.fullmatch(rf"[A-Za-z0-9_-]{{{MIN_TOKEN},200}}", token):
        raise InputError(f"--token: use {MIN_TOKEN} or more letters, digits, - and _, or leave it out")
    import_extra("aiohttp", "The page", "web")
    import asyncio
    import socket

    from risctl.web.guard import Guard, is_loopback
    from risctl.web.server import serve

    host = match[1] or match[2]
    if not is_loopback(host):
        token = token or secrets.token_urlsafe(16)
        note("Anyone with this link can change the surface, and it is sent in the clear.")
    name = socket.gethostname() if host in ("0.0.0.0", "::") else bind.rpartition(":")[0]
    query = f"?token={token}" if token else ""
    guard = Guard(host, token, allow_host or ())
    asyncio.run(serve(daemon.connect, host, int(match[3]), guard, lambda port: say(f"http://{name}:{port}/{query}")))
