"""Controlling a running daemon from a lab script."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import json
import math
import os
import threading
import time
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Self

import zmq

from risctl.errors import CommandError, InputError, NoAnswer, RisctlError
from risctl.messages import endpoints
from risctl.messages.endpoints import Key, Socket
from risctl.messages.names import needs_ipv6
from risctl.system.signals import slices

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from risctl.instruments.meter import Meter
    from risctl.measuring.diagnosis import Calibration
    from risctl.measuring.sounding import Sounding
    from risctl.measuring.sweeping import Codebook, Swept
    from risctl.measuring.tracking import Tracked
    from risctl.surfaces.surface import Surface

Reply = dict[str, Any]


class Client:
    """A connection to a running daemon's control socket.

    Every call raises NoAnswer after `timeout_s` seconds, or CommandError if the daemon says no. It works again
    afterwards. For a daemon with CURVE, give the files of its public key (`server_key`) and of this side's
    `secret_key`. Unlike the commands, it does not look at RISCTL_ENDPOINT or the variables for keys. The examples
    below assume a daemon with a simulated 2 x 3 board.

    >>> client = risctl.Client(endpoint)  # Such as "tcp://127.0.0.1:5556", the default.
    >>> client.push([0, 1, 1, 0, 1, 0])["confirmed"]
    True
    """

    def __init__(
        self,
        endpoint: str = endpoints.DEFAULT_CONTROL,
        *,
        timeout_s: float = 5,
        server_key: Key | None = None,
        secret_key: Key | None = None,
    ) -> None:
        if not 0 < timeout_s <= 3600:
            raise InputError(f"the timeout must be above 0 and at most 3600 s; got {timeout_s}")
        self.endpoint = endpoints.checked(endpoint)
        self.timeout_s = timeout_s
        self._keys = (secret_key, server_key)
        self._lease: str | None = None
        self._holder: str | None = None
        self._errors_by_run: dict[str | None, int] = {}
        self._idle: list[Socket] = []
        weakref.finalize(self, _close_all, self._idle)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the idle sockets; a later call opens another. Leaving a `with` block does the same.

        >>> client.close()
        """
        _close_all(self._idle)

    def status(self) -> Reply:
        """The mode, counters, boards and latencies in ms, as docs/reference/messages.md lists them.

        >>> client.status()["boards"][0]["link"]
        'up'
        """
        return self._request("status")

    def link_errors(self) -> int:
        """Failed exchanges with the boards so far. If it rises during a reading, the pattern may not have stood.

        A restart of the daemon between two calls counts as one.

        >>> before = client.link_errors()  # Take the reading now.
        >>> client.link_errors() == before
        True
        """
        status, runs = self.status(), self._errors_by_run
        runs[status.get("run")] = sum(board["counters"]["errors"] for board in status["boards"])
        return sum(runs.values()) + len(runs) - 1

    def surface(self) -> Surface:
        """The daemon's boards and profiles, to solve, fit or steer with.

        >>> client.surface().size
        6
        """
        from risctl.surfaces.surface import Surface

        return Surface.from_description(self._request("describe")["boards"])

    def push(self, states: ArrayLike, board: str | None = None, *, brief: bool = False) -> Reply:
        """Hold a pattern, and return once the boards have confirmed it.

        `states` is (N,) or (rows, columns), seen from the front and counting from 0, for all boards or the one named.
        Within `held`, a `brief` pattern is not saved to disk, which is quicker, and a restart of the daemon loses it.

        >>> client.push([[0, 1, 1], [1, 0, 0]])["mode"]
        'held'
        """
        from risctl.arrays import pattern_array

        values = pattern_array(states)
        if brief and values.ndim == 1 and values.dtype.kind == "i":  # A list of numbers is slow to write and to read.
            octets = values.astype("u1")
            if octets.astype(values.dtype).tobytes() == values.tobytes():
                return self._change("push", states=octets.tobytes().hex(), board=board, brief=True)
        return self._change("push", states=values.tolist(), board=board, brief=brief or None)

    def apply(self, h0: ArrayLike, h: ArrayLike, *, frequencies_hz: ArrayLike | None = None, seq: int = 0) -> Reply:
        """Solve one estimate, and return `states`, linear `power` and `algorithm` once the boards have confirmed them.

        `h0` is the direct channel and `h` the elements', (N,) or (rows, columns). `seq` labels it in events.
        Several receivers and frequencies are as for `Publisher.send`. The answer then has `search`, with each of the
        `receivers` and whether it `finished` within the daemon's budget.

        >>> client.apply(1, [1, 1, 1, -1, -1, -1])["states"]
        [0, 0, 0, 1, 1, 1]
        """
        return self._change("apply", seq=seq, **_channel(h0, h, frequencies_hz))

    def hold(self) -> Reply:
        """Keep the present pattern until `resume`. Returns once no board that is up will change again.

        `down` in the answer names the others, which get the pattern when they return. It warns if the daemon
        learns from readings, and has not confirmed a focus.

        >>> client.hold()["mode"]
        'held'
        """
        return self._change("hold")

    def resume(self) -> Reply:
        """Track again, ending any hold, a script's too.

        >>> client.resume()["mode"]
        'tracking'
        """
        return self._request("resume")

    def reload(self) -> Reply:
        """Have the daemon read its config again. If that is refused, the old settings keep running.

        >>> client.reload()["warnings"]
        []
        """
        return self._request("reload", lease=self._lease)

    @contextmanager
    def held(self, lease_s: float | None = None, *, keep: bool = False, name: str | None = None) -> Iterator[Self]:
        """Hold the surface for this client alone, then give it back as it was found.

        With `lease_s`, the daemon takes it back that many seconds after this process dies. A thread renews it.
        With `keep`, a block that ends without an error leaves its last pattern held, until `resume`.
        Others see `name`, of up to 100 characters, as the holder.

        >>> with client.held(lease_s=10, name="the turntable run"):
        ...     reply = client.push([1, 1, 1, 0, 0, 0])  # Take the reading now.
        """
        if self._lease is not None:
            yield self
            return
        self._lease = token = self._acquire(lease_s, name or self._holder)["lease"]
        done = threading.Event()
        if lease_s:
            threading.Thread(target=self._renew, args=(token, float(lease_s) / 3, done), daemon=True).start()
        try:
            yield self
        except BaseException:
            with suppress(RisctlError):  # The script's own error matters more.
                self._change("release")
            raise
        else:
            self._release(keep)  # Raises if the hold ended early: the readings are then in doubt.
        finally:
            done.set()
            self._lease = None

    def events(self, timeout_s: float | None = None) -> Iterator[Reply]:
        """Events from the moment this call returns. Waiting over `timeout_s` seconds for one raises NoAnswer.

        >>> events = client.events(timeout_s=5)
        >>> reply = client.push([1, 0, 0, 0, 0, 0])
        >>> next(event["states"] for event in events if event["event"] == "applied")
        [1, 0, 0, 0, 0, 0]
        """
        status = self.status()
        if not status["endpoints"]["events"]:
            raise CommandError("no_events", "the daemon publishes no events; set control.events in its config")
        endpoint = endpoints.reachable(status["endpoints"]["events"], endpoints.host_of(self.endpoint) or "127.0.0.1")
        socket = self._connect(zmq.SUB, endpoint, status["secure_events"])
        # Subscriptions arrive in order, so once the daemon has seen the marker it has seen the real one too.
        marker, deadline = f"client-{os.urandom(8).hex()}", time.monotonic() + self.timeout_s
        try:
            socket.subscribe("")
            socket.subscribe(marker)
            while not self._request("subscribed", topic=marker)["subscribed"]:
                if time.monotonic() > deadline:
                    problem = endpoints.access_problem(endpoint) or "check control.events in the daemon's config"
                    raise NoAnswer(f"cannot reach the events socket at {endpoint}; {problem}")
                time.sleep(0.005)
        except BaseException:
            socket.close()
            raise
        return _Events(socket, timeout_s)

    def simulate(self, h0: ArrayLike, h: ArrayLike, *, frequencies_hz: ArrayLike | None = None) -> Any:
        """The complex response that a receiver would see now on the channel `h0`, `h` (N,). Needs simulated boards.

        For several receivers and frequencies, given as to `apply`, it is an array in the shape of `h0`.

        >>> reply = client.push([0] * 6)
        >>> round(abs(client.simulate(1, [1] * 6)))
        7
        """
        import numpy as np

        pairs = np.array(self._request("simulate", **_channel(h0, h, frequencies_hz))["response"])
        response = pairs[..., 0] + 1j * pairs[..., 1]
        if np.size(h0) == response.size == 1 and (np.ndim(h0) == 0 or pairs.ndim == 1):
            return response.item()
        return response.reshape(np.shape(h0)) if np.ndim(h0) else response

    def sound(self, meter: Meter, **options: Any) -> Sounding:
        """Measure the channel with `meter`, then hold the best pattern. The options are `risctl.sounding.sound`'s.

        >>> client.sound(lambda: client.simulate(2, [1, 1, 1, -1, -1, -1]), kind="complex").states
        array([0, 0, 0, 1, 1, 1])
        """
        from risctl.measuring.sounding import sound

        return sound(self, meter, **options)

    def calibrate(self, meter: Meter, **options: Any) -> Calibration:
        """Find a board's states, dead elements and wiring with `meter`. Save the result's `profile` as a TOML file.

        `meter`, `kind`, `readings`, `settle_s`, `seed`, `save` and `progress` are as for `sound`. `board` names one of
        several, and `name` the profile. With `tx_m` and `rx_m`, the antennas' positions, the wiring is tested too.
        The surface is given back. If the readings support no result, RisctlError says why.

        >>> found = client.calibrate(lambda: client.simulate(2, [1, 1, 1, -1, 0, -1]), kind="complex")
        >>> found.dead
        [4]
        """
        from risctl.measuring.calibrating import calibrate

        return calibrate(self, meter, **options)

    def sweep(self, codebook: Codebook, meter: Meter, **options: Any) -> Swept:
        """Read `meter` for each pattern, then hold the best unless `hold=False`. See `risctl.sweeping.Swept`.

        `codebook` is a file, patterns (count, N), or a dict of them by label. `meter`, `kind`, `settle_s`, `progress`
        and the objective are as for `sound`. Readings go to the CSV file `save`, and the same call resumes from it.
        The codebook is shown `repeats` times at each of `positions`. `move` is a function of the position, or the words
        of a command that gets it as a last argument and has `move_timeout_s`. The pattern `reference` is also read,
        once in `reference_every` readings, to show drift. Without repeats, `recheck=True` reads the best and the worst
        pattern again, and warns if only noise set them apart.

        >>> result = client.sweep([[1] * 6, [0] * 6], lambda: client.simulate(1, [1] * 6), kind="complex", repeats=2)
        >>> result.states, result.values.shape
        (array([0, 0, 0, 0, 0, 0]), (1, 2, 2, 1, 1))
        """
        from risctl.measuring.sweeping import sweep

        return sweep(self, codebook, meter, **options)

    def track(self, meter: Meter, **options: Any) -> Tracked:
        """Focus with `meter` and follow the channel, then hold the best pattern. Ctrl-C ends it and returns.

        `meter()` gives a power in dB, or a complex response with `kind="complex"`, and is called `settle_s` seconds
        after each pattern is confirmed. `readings` or `seconds` ends the run. `max_probe_db`, `rest_drop_db`, `seed`
        and `tx_m` are as for `Learner`. Readings go to the CSV file `save`, and a later run goes on from them, or from
        a sweep's or a sounding's. The result is a `risctl.tracking.Tracked`; `progress(now)` gets all of it but
        `states` after each reading. Below its threshold a meter may give None or NaN. One that fails three times in a
        row, or does not respond to the surface, raises RisctlError.

        `strategy` chooses the patterns: "learner", another name that `risctl track --strategy` takes, or a class with
        `ask`, `tell` and `best`. If it fails, its last `best()` is held, and RisctlError names it.

        A meter may give (receivers, frequencies) values, and have `frequencies_hz`. `objective`, `weights`, `nulls`,
        `null_db`, `noise`, `transmitters` and `kind="csi"` are as for `Learner`. `gains_db` has each receiver's gain.

        >>> client.track(lambda: client.simulate(2, [1, 1, 1, -1, -1, -1]), kind="complex", readings=60).states
        array([0, 0, 0, 1, 1, 1])
        """
        from risctl.measuring.tracking import track

        return track(self, meter, **options)

    def _acquire(self, lease_s: float | None, name: str | None) -> Reply:
        try:
            return self._change("acquire", lease_s=lease_s, name=name)
        except CommandError as error:
            if "has no key 'name'" not in str(error):
                raise
        return self._change("acquire", lease_s=lease_s)  # An older daemon keeps no names.

    def _release(self, keep: bool) -> None:
        try:
            self._change("release", keep=keep or None)
        except CommandError as error:
            if not (keep and error.code == "bad_request"):
                raise
            # An older daemon knows no `keep`, and can only give the surface back and then take the pattern again.
            boards = self.status()["boards"]
            states = [state for board in boards for state in board["states"] or board["unconfirmed_states"] or ()]
            self._change("release")
            self._lease = None
            self.push(states)

    def _renew(self, token: str, period_s: float, done: threading.Event) -> None:
        while not done.wait(period_s):
            with suppress(RisctlError):  # The script learns of a lost lease at its next call.
                self._request("renew", lease=token)

    def _change(self, command: str, **fields: Any) -> Reply:
        # The daemon gives up a little sooner than we do, so that its reason reaches us.
        return self._request(command, lease=self._lease, timeout_s=0.8 * self.timeout_s, **fields)

    def _request(self, command: str, **fields: Any) -> Reply:
        given = {key: value for key, value in fields.items() if value is not None}
        message = _ENCODER.encode({"command": command} | given)
        endpoints.check_length(len(message))
        try:
            socket = self._idle.pop()
        except IndexError:
            socket = self._connect(zmq.REQ, self.endpoint, secure=True)
        try:
            socket.send(message.encode(), zmq.NOBLOCK)
            socket.rcvtimeo = int(1000 * self.timeout_s)
            reply: Reply = json.loads(socket.recv().decode())
        except BaseException as error:
            socket.close()  # A REQ socket that missed its reply cannot send again, and the request must not linger.
            if isinstance(error, zmq.Again):
                keys = "is this key in its allowed_clients" if self._keys[0] else "does it need CURVE keys"
                problem = endpoints.access_problem(self.endpoint) or f"is the daemon running, and {keys}?"
                raise NoAnswer(f"no answer from {self.endpoint} in {self.timeout_s:g} s; {problem}") from None
            raise
        self._idle.append(socket)
        if not reply.pop("ok"):
            raise CommandError(reply["error"]["code"], reply["error"]["message"])
        if "warning" in reply:
            warnings.warn(reply["warning"], stacklevel=2)
        return reply

    def _connect(self, kind: int, endpoint: str, secure: bool) -> Socket:
        socket = endpoints.new_socket(zmq.Context.instance(), kind, endpoint)
        try:
            socket.ipv6 = needs_ipv6(endpoint, self.timeout_s)
            if secure:
                endpoints.secure_client(socket, *self._keys)
            endpoints.connect(socket, endpoint)
        except BaseException:
            socket.close()
            raise
        return socket


class _Events(Iterator[Reply]):
    """Not a generator, because a generator is finished once it has raised a timeout."""

    def __init__(self, socket: Socket, timeout_s: float | None) -> None:
        self._socket = socket
        self._timeout_s = timeout_s
        weakref.finalize(self, socket.close)

    def __next__(self) -> Reply:
        if not any(self._socket.poll(math.ceil(1000 * wait_s)) for wait_s in slices(self._timeout_s)):
            raise NoAnswer(f"no event in {self._timeout_s:g} s")
        event: Reply = json.loads(self._socket.recv())
        return event


def _channel(h0: ArrayLike, h: ArrayLike, frequencies_hz: ArrayLike | None) -> Reply:
    from risctl.messages.several import script_channel

    values, keys = script_channel(h0, h, frequencies_hz)
    parts = {"re": values[..., 1:].real.tolist(), "im": values[..., 1:].imag.tolist()}
    return {"h0": values[..., :1].copy().view(float).tolist(), **parts, **keys}


def _plain(value: Any) -> Any:
    """A numpy scalar as a Python one."""
    if not hasattr(value, "tolist"):
        raise InputError(f"{value!r:.60} cannot be sent; give a number or text")
    return value.tolist()


_ENCODER = json.JSONEncoder(default=_plain)


def _close_all(sockets: list[Socket]) -> None:
    while sockets:
        sockets.pop().close()
