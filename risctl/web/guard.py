"""Who may see the page and change the surface."""

import hmac
import ipaddress
import re
import socket
from collections.abc import Sequence
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from risctl.errors import InputError

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


class Guard:
    """`host` is what the server binds. Any other site can point its own name at it, so only known names are served."""

    def __init__(self, host: str, token: str | None, more_hosts: Sequence[str] = ()) -> None:
        self._token = token
        self._local = is_loopback(host)
        own = () if self._local else (host, socket.gethostname(), f"{socket.gethostname()}.local")
        self._names = {name.lower() for name in own} | {_name_in(entry) for entry in more_hosts}

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if not self._knows(host):
            raise web.HTTPForbidden(text="Unknown host name. Use the address, or start risctl web with --allow-host.\n")
        changes = request.method not in ("GET", "HEAD") or "Upgrade" in request.headers
        own_origins = [f"{scheme}://{host.lower()}" for scheme in ("http", "https")]
        if changes and request.headers.get("Origin", "").lower() not in own_origins:
            raise web.HTTPForbidden(text="Only the page itself may do this.\n")
        cookie = f"risctl-{request.url.port}"  # Browsers share cookies between a host's ports.
        if self._token and self._is_token(request.query.get("token")):
            answer = web.HTTPSeeOther("/")  # This takes the token out of the address bar.
            answer.set_cookie(cookie, self._token, httponly=True, samesite="Lax")
            raise answer
        if self._token and not self._is_token(request.cookies.get(cookie)):
            raise web.HTTPUnauthorized(text="Open the link with the token that risctl web printed.\n")
        return await handler(request)

    def _knows(self, host: str) -> bool:
        try:
            parts = urlsplit(f"//{host}")
            name, _ = parts.hostname or "", parts.port
        except ValueError:
            return False
        known = is_loopback(name) or name in self._names or (not self._local and _address(name) is not None)
        return known and "@" not in host

    def _is_token(self, given: str | None) -> bool:
        return hmac.compare_digest((given or "").encode(errors="replace"), (self._token or "").encode())


def _name_in(entry: str) -> str:
    """A port is left out, as it is of every request: a tunnel or a proxy changes it."""
    if _address(entry):
        return entry.lower()
    if not (match := re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+))(?::\d{1,5})?", entry.lower())):
        raise InputError(f"--allow-host {entry}: write NAME or NAME:PORT, such as bench.example")
    return match[1] or match[2]


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
