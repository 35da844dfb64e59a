"""Sending estimates or readings to a daemon."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import cmath
import json
import time as clock
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes
from risctl.errors import InputError, NoAnswer
from risctl.messages import endpoints
from risctl.messages.endpoints import Key
from risctl.messages.names import needs_ipv6
from risctl.messages.reading_wire import MAX_SUBCARRIERS, checked_name
from risctl.messages.several import described, script_channel
from risctl.system.clock import unix_now


class Publisher:
    """Streams to a daemon. It binds, as the daemon connects by default; pass `bind=False` where the daemon binds.

    A send waits up to `timeout_s` seconds for the daemon. For CURVE give `secret_key`, with `allowed_clients` when
    binding or `server_key` when connecting.

    >>> with risctl.Publisher(estimates_endpoint, bind=False) as publisher:
    ...     seq = publisher.send(1, [1j] * 6)
    """

    def __init__(
        self,
        endpoint: str = endpoints.DEFAULT_ESTIMATES,
        *,
        bind: bool = True,
        topic: str = "",
        timeout_s: float = 5,
        secret_key: Key | None = None,
        server_key: Key | None = None,
        allowed_clients: Sequence[Key] = (),
    ) -> None:
        self.endpoint = endpoints.checked(endpoint)
        self._topic = topic.encode()
        self._timeout_s = timeout_s
        self._seq = 0
        self._subscriptions: set[bytes] = set()
        self._disconnects: endpoints.Socket | None = None
        with ExitStack() as cleanup:
            # A context of its own: terminating it is what makes the last message leave before the process ends.
            context: zmq.Context[endpoints.Socket] = zmq.Context()
            gatekeeper = endpoints.Gatekeeper(context)
            cleanup.callback(context.term)
            cleanup.callback(gatekeeper.stop)
            self._socket = endpoints.new_socket(context, zmq.XPUB, self.endpoint)
            cleanup.callback(self._socket.close, linger=2000)
            if not bind:
                # Otherwise the subscription outlives a dead daemon, and the oldest estimates queue up for the next.
                self._socket.immediate = True
                self._socket.ipv6 = needs_ipv6(self.endpoint, timeout_s)
                self._socket.monitor("inproc://disconnects", zmq.EVENT_DISCONNECTED)
                self._disconnects = cleanup.enter_context(context.socket(zmq.PAIR))
                cleanup.callback(self._socket.disable_monitor)
                self._disconnects.rcvhwm = 0  # A full monitor would block ZeroMQ while the script is idle.
                self._disconnects.connect("inproc://disconnects")
                endpoints.secure_client(self._socket, secret_key, server_key)
                endpoints.connect(self._socket, self.endpoint)
            elif server_key or bool(secret_key) != bool(allowed_clients):
                raise InputError("to bind with CURVE, give secret_key and allowed_clients")
            else:
                if secret_key:
                    gatekeeper.guard(self._socket, "estimates", secret_key, allowed_clients)
                self.endpoint = endpoints.bind(self._socket, self.endpoint, cleanup)
            self._close = weakref.finalize(self, cleanup.pop_all().close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Wait up to two seconds for the last message to leave, then close. Leaving a `with` block does the same.

        >>> risctl.Publisher(estimates_endpoint, bind=False).close()
        """
        self._close()

    def send(
        self,
        h0: ArrayLike,
        h: ArrayLike,
        *,
        frequencies_hz: ArrayLike | None = None,
        seq: int | None = None,
        time: float | None = None,
        wait: bool = True,
    ) -> int:
        """Send one estimate: the direct channel `h0` and the elements' `h`, (N,) or (rows, columns).

        With `h0` (receivers,) or (receivers, frequencies), `h` has those axes in front too, and `frequencies_hz` may
        list the frequencies. The daemon's [objective] says what is wanted of them.

        Returns its seq, which counts up from 0 unless given. `time` is in Unix seconds, and defaults to now. With no
        daemon listening this waits for one, then raises NoAnswer; `wait=False` drops the estimate instead.

        >>> with risctl.Publisher(estimates_endpoint, bind=False) as publisher:
        ...     publisher.send(1, np.ones((2, 3)), seq=7)
        7
        """
        values, keys = script_channel(h0, h, frequencies_hz)
        return self._publish(values, keys, seq, time, wait)

    def send_reading(
        self,
        power_db: float | None = None,
        *,
        response: complex | None = None,
        csi: ArrayLike | None = None,
        receiver: str | None = None,
        time: float | None = None,
        wait: bool = True,
    ) -> bool:
        """Send a receiver's reading to a daemon's [readings]: a power in dB of any reference, or a complex `response`.

        `csi` is one packet's complex values, with zeros for dead subcarriers; `power_db` then sets its level,
        as from an RSSI. `receiver` is one of the names in [readings] receivers.

        `time` is when the measurement ended, in Unix seconds. Leave it out unless the receiver tells you: the daemon
        finds out how late readings come. `wait` is as for `send`. Returns whether a daemon was listening.

        >>> with risctl.Publisher("tcp://127.0.0.1:*") as publisher:
        ...     publisher.send_reading(-41.2, wait=False)
        False
        """
        message: dict[str, object] = {} if receiver is None else {"receiver": checked_name(receiver)}
        if csi is not None and response is None:
            message["csi"] = _pairs(np.asarray(csi))
        elif (power_db is None) == (response is None) or csi is not None:
            raise InputError("give either power_db or response, or csi")
        elif response is not None:
            number = _number("response", response, "iufc")
            message["response"] = [number.real, number.imag]
        if power_db is not None:
            message["power_db"] = _number("power_db", power_db, "iuf").real
        if time is not None:
            message["time"] = _number("time", time, "iuf").real
        if not self._await_subscriber(wait, "readings"):
            return False  # And unsent, or a daemon that subscribes just now would get it after all.
        topic = [self._topic] if self._topic else []
        self._socket.send_multipart([*topic, json.dumps(message).encode()])
        return True

    def _send(
        self, values: Complexes, shape: list[int] | None, seq: int | None, frequencies_hz: ArrayLike | None = None
    ) -> int:
        """`Estimate.values`. With a `shape`, the daemon takes each row as the front view, whatever its order."""
        return self._publish(*described(values, shape, frequencies_hz), seq, None, True)

    def _publish(
        self, values: Complexes, keys: dict[str, object], seq: int | None, time: float | None, wait: bool
    ) -> int:
        payload = values.astype("<c16", copy=False).tobytes()
        seq = self._seq if seq is None else int(seq)
        self._await_subscriber(wait)
        header: dict[str, object] = {
            "seq": seq,
            "time": unix_now() if time is None else float(time),
            "dtype": "complex128",
        }
        frames = [self._topic, json.dumps(header | {"has_h0": True} | keys).encode(), payload]
        endpoints.check_length(sum(map(len, frames)))
        self._socket.send_multipart(frames)
        self._seq = seq + 1
        return seq

    def _await_subscriber(self, wait: bool, section: str = "estimates") -> bool:
        """Whether there is one. ZeroMQ drops what is sent before a subscription has arrived."""
        deadline = clock.monotonic() + self._timeout_s
        if self._disconnects and self._disconnects.poll(0):
            while self._disconnects.poll(0):
                self._disconnects.recv_multipart()
            if wait:  # ZeroMQ ends the lost subscription only a moment after the socket is next used.
                self._socket.poll(100)
        while True:
            while self._socket.poll(0):
                endpoints.take_subscription(self._socket, self._subscriptions)
            if (listening := self._topic.startswith(tuple(self._subscriptions))) or not wait:
                return listening
            if not self._socket.poll(max(0, int(1000 * (deadline - clock.monotonic())))):
                problem = (
                    endpoints.access_problem(self.endpoint)
                    or f"is the daemon running, with this endpoint and topic under [{section}]?"
                )
                raise NoAnswer(f"nobody subscribed to {self.endpoint} in {self._timeout_s:g} s; {problem}")


def _pairs(csi: Array) -> object:
    if csi.ndim != 1 or csi.size > MAX_SUBCARRIERS or csi.dtype.kind != "c" or not np.isfinite(csi).all():
        raise InputError(
            f"a reading is one finite real number, or CSI: a row of up to {MAX_SUBCARRIERS} finite complex numbers; "
            f"got {csi.dtype} {csi.shape}"
        )
    return np.column_stack([csi.real, csi.imag]).tolist()


def _number(name: str, given: object, kinds: str) -> complex:
    value = np.asarray(given)
    if value.size != 1 or value.dtype.kind not in kinds or not cmath.isfinite(value.item()):
        raise InputError(f"{name} must be one finite {'' if 'c' in kinds else 'real '}number; got {given!r:.60}")
    return complex(value.item())
