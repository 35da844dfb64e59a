"""Who has the surface, as a state machine over the daemon's own parts with boards that keep a record."""

import time
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from daemons import eventually
from rig import channel
from risctl import CommandError, Surface
from risctl.boards import worker
from risctl.config.settings import SolverSettings
from risctl.decisions.controller import Controller
from risctl.driver import BoardError
from risctl.messages.estimate import Estimate
from risctl.service.control.commands import Commands
from risctl.service.control.owner import Owner
from risctl.service.control.saved_hold import StateFile
from risctl.service.tracker import Tracker

SEEDS = st.integers(0, 30)


class Board:
    confirms = True

    def __init__(self, update_s):
        self.update_s, self.codes, self.plugged = update_s, None, True

    def check(self):
        if not self.plugged:
            self.codes = None
            raise BoardError("unplugged", "gone")

    def apply(self, codes):
        time.sleep(self.update_s / 2)
        self.check()
        self.codes = codes.tolist()
        time.sleep(self.update_s / 2)

    connect = check

    def close(self):
        pass


def wired(invert):
    boards = [Surface.from_profile("ideal-2bit", rows=2, columns=2, name=n, invert=invert).boards[0] for n in "ab"]
    return Surface(boards, "numpy")


class Machine(RuleBasedStateMachine):
    """Requests are not waited for, so they overlap each other, the solver and the frames in flight."""

    def __init__(self):
        super().__init__()
        self.boards = {"a": Board(0.001), "b": Board(0.004)}
        self.inverted = False
        self.faulted = set()
        self.false_claims, self.waiting, self.deciding = [], [], None
        file = StateFile(Path("state.json"), lambda: None)
        file._write = lambda text: None
        self.owner = Owner(self.controller(), self.boards, file, self.report, lambda _: None)
        self.tracker = Tracker(self.owner)
        self.commands = Commands(self.tracker, None, None, dict)
        self.owner.boards.start()
        # The model.
        self.mode, self.token, self.found = "tracking", None, None
        self.streamed = self.wanted = self.frozen = None

    def controller(self):
        controller = Controller(wired(self.inverted), SolverSettings(algorithm="optimal"))
        decide = controller.decide

        def interrupted(*arguments, **keys):
            action, self.deciding = self.deciding, None
            if action:
                action()
            return decide(*arguments, **keys)

        controller.decide = interrupted
        return controller

    def teardown(self):
        self.all_comes_to_rest()
        self.owner.boards.stop(1)

    def shown(self):
        return [board.codes for board in self.boards.values()]

    def report(self, ticket, restored):
        if (restored or ticket.outcome == "applied") and self.shown() != [codes.tolist() for codes in ticket.codes]:
            self.false_claims.append(ticket)

    def best(self, seed):
        return self.owner.surface.solve(channel(8, seed)[0], channel(8, seed)[1:]).states.tolist()

    def send(self, command, **keys):
        """Returns the error's code if the request is refused at once."""
        self.waiting.append((command, request := self.commands.handle({"command": command, **keys})))
        return self.advance(command, request)

    def advance(self, command, request):
        try:
            return next(request)
        except StopIteration as done:
            if command in ("hold", "acquire") and not self.tracker._slot:  # Else a later `apply` is still to come.
                self.frozen = {name: b.codes for name, b in self.boards.items() if name not in done.value["down"]}
            code = None
        except CommandError as error:
            code = error.code
            if command == "acquire" and self.token and not self.owner.lease:
                self.given_back(self.found[0])
        self.waiting.remove((command, request))
        return code

    def keys(self, own):
        return {"lease": self.token} if own and self.token else {}

    def changed(self, states):
        self.wanted, self.frozen = states, None

    def given_back(self, mode):
        pattern = self.found[1] if self.token and self.found[1] else None
        tracked = mode == "tracking" and self.streamed is not None
        self.changed(self.best(self.streamed) if tracked else pattern or self.pattern())
        self.mode, self.token = mode, None

    def pattern(self):
        return None if self.owner.pattern() is None else self.owner.pattern().tolist()

    @rule(seed=SEEDS)
    def estimate(self, seed):
        self.tracker.offer(Estimate(channel(8, seed), seed), time.perf_counter())
        self.streamed = seed
        if self.mode == "tracking":
            self.changed(self.best(seed))

    @rule(meanwhile=st.sampled_from([None, None, "hold", "resume", "release", "acquire", "reload"]))
    def solve(self, meanwhile):
        self.deciding = meanwhile and (lambda: getattr(self, meanwhile)(True))
        self.tracker._step()
        self.deciding = None

    @rule(seed=SEEDS, own=st.booleans())
    def push(self, seed, own):
        states = np.random.default_rng(seed).integers(0, 4, 8).tolist()
        refused = self.send("push", states=states, **self.keys(own)) == "busy"
        assert refused == bool(self.token and not own)
        if not refused:
            self.mode = "held"
            self.changed(states)

    @rule(seed=SEEDS)
    def apply(self, seed):
        h0, h = channel(8, seed).item(0), channel(8, seed)[1:]
        self.send("apply", h0=[h0.real, h0.imag], re=h.real.tolist(), im=h.imag.tolist(), **self.keys(True))
        if self.mode == "tracking":
            self.streamed = seed
        if self.mode == "tracking" or self.token:
            self.changed(self.best(seed))

    @rule(own=st.booleans())
    def hold(self, own):
        if own or not self.token:
            self.mode, self.wanted = "held", self.pattern()
            self.send("hold", **self.keys(own))
        else:
            assert self.send("hold") == "busy"

    @rule(_=st.none())
    def acquire(self, _):
        if self.token:
            assert self.send("acquire") == "busy"
            return
        self.found = (self.mode, self.pattern())
        self.mode, self.wanted = "held", self.pattern()
        self.send("acquire")
        self.token = self.owner.lease.token

    @rule(own=st.booleans())
    def release(self, own):
        if own and self.token:
            self.send("release", lease=self.token)
            self.given_back(self.found[0])
        else:
            assert self.send("release", lease="guessed") == "lease_lost"

    @rule(_=st.none())
    def resume(self, _):
        self.send("resume")
        if self.mode == "held":
            self.given_back("tracking")

    @rule(rewired=st.booleans())
    def reload(self, rewired):
        self.inverted ^= rewired
        if rewired and self.token:
            with pytest.raises(CommandError, match="a script holds"):
                self.owner.adopt(self.controller(), {None})
            self.inverted ^= True
        else:
            self.owner.adopt(self.controller(), {None})
            self.frozen = None if rewired else self.frozen

    @rule(name=st.sampled_from("ab"))
    def fault(self, name):
        self.boards[name].plugged ^= True
        self.faulted.add(name)

    @rule(ms=st.integers(0, 6))
    def time_passes(self, ms):
        time.sleep(ms / 1000)
        for entry in list(self.waiting):
            self.advance(*entry)

    @rule()
    def all_comes_to_rest(self):
        for board in self.boards.values():
            board.plugged = True

        def at_rest():
            self.time_passes(0)
            with self.owner.lock:
                still = self.owner.boards.stands(self.owner.boards.target)
            return not self.tracker._step() and still and not self.waiting and not self.owner.boards.any_down()

        eventually(at_rest)
        if self.wanted:
            assert self.shown() == [codes.tolist() for codes in wired(self.inverted).encode(np.array(self.wanted))]
        assert self.owner.statistics.pending() == 0
        self.says_what_it_does()

    @invariant()
    def says_what_it_does(self):
        assert not self.false_claims
        assert (self.owner.held, bool(self.owner.lease)) == (self.mode == "held", bool(self.token))
        for name, codes in (self.frozen or {}).items():
            assert self.boards[name].codes == codes or name in self.faulted


def test_the_boards_end_as_their_owner_meant_and_no_answer_is_false(monkeypatch):
    monkeypatch.setattr(worker, "RETRY_S", 0.002)
    monkeypatch.setattr(worker, "IDLE_S", 0.005)
    quick = settings(
        max_examples=80,
        stateful_step_count=25,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],  # Threads make a run unrepeatable, so shrinking would only confuse.
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Machine, settings=quick)


@pytest.fixture
def serve(stack):
    """The daemon's parts around two boards, restored from state.json. Nothing solves unless the test does."""

    def serve(update_s=0.0, invert=False):
        drivers = {name: Board(update_s) for name in "ab"}
        file = StateFile(Path("state.json").absolute(), lambda: None)
        owner = Owner(Controller(wired(invert), SolverSettings()), drivers, file, lambda *_: None, lambda _: None)

        def rewire(token):
            (answer := Future()).set_result(owner.adopt(Controller(wired(not invert), SolverSettings()), {token}))
            return answer

        commands = Commands(Tracker(owner), None, SimpleNamespace(request=rewire), dict)
        owner.restore()
        owner.boards.start()
        stack.callback(owner.boards.stop, 1)

        def ask(command, **keys):
            request = commands.handle({"command": command, **keys})
            try:
                eventually(lambda: next(request) or owner.expire(), 5)
            except StopIteration as done:
                return done.value

        return owner, ask

    return serve


def test_a_held_probe_stays_when_a_better_pattern_becomes_known(serve):
    owner, ask = serve()
    owner.followers.append(learner := SimpleNamespace(parting=lambda: None, cancel=lambda outcome: None))
    with owner.lock:
        owner.show(np.full(8, 1), "probe")
    ask("hold")
    learner.parting = lambda: np.full(8, 2)
    ask("hold"), ask("acquire")
    assert owner.pattern().tolist() == [1] * 8


def test_a_lease_does_not_run_out_before_its_script_has_the_token(serve):
    owner, ask = serve(update_s=0.6)
    with owner.lock:
        owner.show(np.full(8, 1), "estimate")
    assert ask("acquire", lease_s=0.4)["lease"] == owner.lease.token


def test_an_apply_that_is_not_solved_in_time_says_so(serve):
    with pytest.raises(CommandError, match=r"not solved within 0\.05 s") as refused:
        serve()[1]("apply", h0=[1, 0], re=[1] * 8, im=[0] * 8, timeout_s=0.05)
    assert refused.value.code == "not_confirmed"


@pytest.mark.parametrize("reloaded", [False, True])
def test_a_restart_with_other_wiring_ends_a_lease_unless_its_script_had_asked_for_that(serve, reloaded):
    first, ask = serve()
    ask("push", states=[1] * 8)
    token = ask("acquire")["lease"]
    ask("push", states=[2] * 8, lease=token)
    if reloaded:
        ask("reload", lease=token)
    eventually(lambda: not first.file.unsaved())
    second, _ = serve(invert=True)
    assert (second.held, bool(second.lease), second.pattern()[0]) == (True, reloaded, 2 if reloaded else 1)


def test_a_reload_answers_once_the_held_pattern_is_rewired_and_names_a_board_that_is_down(serve):
    owner, ask = serve(update_s=0.1)
    a, b = (worker.driver for worker in owner.boards.workers)
    ask("push", states=[1] * 8)
    b.plugged = False
    assert ask("reload")["warnings"] == ["the held pattern is not yet confirmed on: b"]
    assert a.codes == [2] * 4


def test_a_hold_waits_for_a_board_that_comes_back_while_it_is_saved(serve):
    owner, ask = serve(update_s=0.2)
    returning = owner.boards.workers[1]
    returning.driver.plugged = False
    eventually(owner.boards.any_down)

    def save(text):
        with owner.lock:
            owner.show(np.full(8, 1), "estimate")
        returning.driver.plugged = True
        eventually(lambda: returning.sending)
        with owner.lock:
            owner.show(np.full(8, 2), "estimate")
        eventually(lambda: returning.link == "up")

    owner.file._write = save
    assert ask("hold")["down"] == [] and returning.driver.codes == [2] * 4
