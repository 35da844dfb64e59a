"""ZeroMQ endpoints: checking, binding safely, and CURVE keys. Light enough for the client to import."""

import ipaddress
import os
import re
import stat
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import zmq
from zmq.utils import z85

from risctl import system
from risctl.errors import InputError, RisctlError

Socket = zmq.Socket[bytes]
Key = str | Path
DEFAULT_CONTROL = "tcp://127.0.0.1:5556"
DEFAULT_ESTIMATES = "tcp://127.0.0.1:5555"
MAX_PATH_BYTES = system.MAX_IPC_PATH_BYTES
MAX_MESSAGE_BYTES = 16 << 20
# Past the socket's limit ZeroMQ drops the connection without a word, so ours, which gives a message, comes first.
SOCKET_LIMIT_BYTES = 2 * MAX_MESSAGE_BYTES
_ZAP = "inproc://zeromq.zap.01"
_STOP = b"stop"


def checked(endpoint: str) -> str:
    tcp = re.fullmatch(r"tcp://([^\s/]+):(\*|\d{1,5})", endpoint)
    if tcp and (tcp[2] == "*" or int(tcp[2]) < 65536):
        return endpoint.replace("//localhost:", "//127.0.0.1:")  # bind() does not resolve names.
    if re.fullmatch(r"ipc://.+", endpoint):
        if not (system.HAS_ABSTRACT_IPC if endpoint.startswith("ipc://@") else system.HAS_IPC):
            raise InputError(f"{endpoint}: this system has no such ipc sockets; use tcp://127.0.0.1:PORT")
        if len(os.fsencode(endpoint)) > len("ipc://") + MAX_PATH_BYTES:
            raise InputError(f"{endpoint}: an ipc path has at most {MAX_PATH_BYTES} bytes; choose a shorter one")
        return endpoint
    raise InputError(f"{endpoint!r} is not an endpoint; write tcp://HOST:PORT or ipc://PATH")


def check_length(length: int) -> None:
    """For a sender: far past the limit, the daemon's socket would drop the connection without a word."""
    if length > MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message is {length / 2**20:.1f} MiB, over the limit of {MAX_MESSAGE_BYTES >> 20}; thin the band"
        )


def ipc_path(endpoint: str) -> Path | None:
    """The socket's file, if it has one."""
    return Path(endpoint[6:]) if re.match(r"ipc://[^@]", endpoint) else None


def anchored(endpoint: str, folder: Path) -> str:
    """With a relative ipc path starting at `folder`."""
    path = ipc_path(endpoint)
    if path is None or path.is_absolute() or endpoint == "ipc://*":
        return endpoint
    # A deep folder can be past the limit, while the way there from the working directory is not.
    if len(os.fsencode(folder / path)) > MAX_PATH_BYTES:
        return f"ipc://{min(str(folder / path), os.path.relpath(folder.resolve() / path), key=len)}"
    return f"ipc://{folder / path}"


def access_problem(endpoint: str) -> str | None:
    """Why this user may not open an ipc socket. ZeroMQ only goes on retrying."""
    path = ipc_path(endpoint)
    if path is None:
        return None
    steps = [(folder, os.X_OK, "enter") for folder in reversed(path.parents)] + [(path, os.W_OK, "open")]
    for place, right, verb in steps:
        if os.path.exists(place) and not os.access(place, right):
            found = place.stat()
            group = system.group_of(place) or found.st_gid
            fix = f"join its group, {group} (`sudo usermod -aG {group} $USER`), and log in again"
            if system.MACOS:
                fix = f"join its group, {group}, or run as its owner"
            if not found.st_mode >> 3 & right:
                fix = f"nor may its group, {group}, so change its mode or run as its owner"
            return f"this user may not {verb} {place}; {fix}"
    return None


def host_of(endpoint: str) -> str:
    """Empty for ipc."""
    return endpoint[6:].rpartition(":")[0] if endpoint.startswith("tcp://") else ""


def is_local(endpoint: str) -> bool:
    try:
        return endpoint.startswith("ipc://") or ipaddress.ip_address(host_of(endpoint).strip("[]")).is_loopback
    except ValueError:
        return host_of(endpoint) == "lo"


def reachable(bound: str, host: str = "127.0.0.1") -> str:
    """Where to connect to an endpoint that may be bound to every interface."""
    return f"tcp://{host}:{bound.rpartition(':')[2]}" if host_of(bound) in ("*", "0.0.0.0", "[::]") else bound


def new_socket(context: "zmq.Context[Socket]", kind: int, endpoint: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in endpoint
    return socket


def connect(socket: Socket, endpoint: str) -> None:
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {endpoint}: {error.strerror}; give a host and a port number") from None


def bind(socket: Socket, endpoint: str, cleanup: ExitStack) -> str:
    """Bind, and return the endpoint with any `*` port filled in."""
    path = ipc_path(endpoint)
    try:
        if path:
            _claim(path, cleanup)
        socket.bind(endpoint)
        if path:
            path.chmod(0o660)
            cleanup.callback(path.unlink, missing_ok=True)
    except (zmq.ZMQError, OSError) as error:
        taken = isinstance(error, BlockingIOError) or error.errno == zmq.EADDRINUSE
        reason = "it is in use; stop the other program or choose another" if taken else error.strerror
        raise RisctlError(f"cannot bind {endpoint}: {reason}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _claim(path: Path, cleanup: ExitStack) -> None:
    """ZeroMQ would take over another process's socket, or replace an ordinary file."""
    if path.exists() and not stat.S_ISSOCK(path.stat().st_mode):
        raise InputError(f"{path} exists and is not a socket; choose another path")
    marker = os.fdopen(os.open(f"{path}.lock", os.O_CREAT | os.O_RDWR, 0o660), "r+b")
    if not system.lock(cleanup.enter_context(marker)):
        raise BlockingIOError


def take_subscription(socket: Socket, topics: set[bytes]) -> None:
    """Read one subscription, or its end, from an XPUB socket into `topics`."""
    change = socket.recv()
    (topics.add if change[:1] == b"\x01" else topics.discard)(change[1:])


def read_key(path: Key, secret: bool = False) -> tuple[bytes, bytes]:
    """The public key in a file from `risctl keygen`, and the secret key or b""."""
    from risctl.files.text import read_text

    text = read_text(Path(path).expanduser(), 1 << 20)
    found = dict(
        re.findall(r"""(?m)^\s*(public|secret)-key\s*=\s*["']([-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40})["']""", text)
    )
    if "public" not in found or (secret and "secret" not in found):
        raise InputError(f"{path} holds no {'secret' if secret else 'public'} key; make a pair with `risctl keygen`")
    return found["public"].encode(), found.get("secret", "").encode()


def secure_client(socket: Socket, secret_key: Key | None, server_key: Key | None) -> None:
    if (secret_key is None) != (server_key is None):
        raise InputError("CURVE needs both this side's secret key and the server's public key")
    if secret_key is not None and server_key is not None:
        socket.curve_publickey, socket.curve_secretkey = read_key(secret_key, secret=True)
        socket.curve_serverkey = read_key(server_key)[0]


class Gatekeeper:
    """Admits only listed CURVE clients to the sockets of one context. Stop it after they have closed.

    It answers ZeroMQ's questions itself (ZAP, RFC 27): pyzmq's authenticator needs an event loop that Windows lacks.
    """

    def __init__(self, context: "zmq.Context[Socket]") -> None:
        self._context = context
        self._thread: threading.Thread | None = None
        self._allowed: dict[bytes, set[bytes]] = {}

    def guard(self, socket: Socket, domain: str, secret_key: Key, allowed_clients: Sequence[Key]) -> None:
        """Call before bind. The server's own key is always admitted: `risctl reload --config` uses it."""
        public, secret = read_key(secret_key, secret=True)
        self._allowed[domain.encode()] = {public, *(read_key(path)[0] for path in allowed_clients)}
        if self._thread is None:
            questions = new_socket(self._context, zmq.REP, _ZAP)
            questions.bind(_ZAP)
            self._thread = threading.Thread(target=self._answer, args=[questions], name="gatekeeper", daemon=True)
            self._thread.start()
        socket.curve_publickey = public
        socket.curve_secretkey = secret
        socket.curve_server = True
        # Without these two, a stopped gatekeeper would let in anyone who has the server's public key.
        socket.zap_domain = domain.encode()
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)

    def _answer(self, questions: Socket) -> None:
        with questions:
            while (question := questions.recv_multipart()) != [_STOP]:
                version, number, domain, _address, _identity, mechanism, *keys = question
                admitted = mechanism == b"CURVE" and z85.encode(keys[0]) in self._allowed.get(domain, ())
                questions.send_multipart([version, number, b"200" if admitted else b"400", b"", b"", b""])

    def stop(self) -> None:
        if self._thread and self._thread.is_alive():
            with new_socket(self._context, zmq.REQ, _ZAP) as socket:
                socket.connect(_ZAP)
                socket.send(_STOP)
                self._thread.join()
