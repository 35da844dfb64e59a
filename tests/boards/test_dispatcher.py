"""The dispatcher, with boards that finish a frame when the test says so."""

import queue

import numpy as np
import pytest

from daemons import eventually
from risctl.boards import worker
from risctl.boards.dispatcher import Dispatcher
from risctl.boards.worker import Order
from risctl.driver import BoardError


class Gated:
    confirms, update_s = True, 0.0

    def __init__(self):
        self.begun, self.ends = [], queue.Queue()

    def apply(self, codes):
        self.begun.append(int(codes[0]))
        if error := self.ends.get(timeout=20):
            raise error

    def connect(self):
        pass

    check = close = connect


class Pair:
    def __init__(self):
        self.a, self.b, self.restored = Gated(), Gated(), []
        self.boards = Dispatcher({"a": self.a, "b": self.b}, self.settle, self.restored.append, lambda _: None)
        self.boards.start()
        eventually(lambda: all(w.link == "up" for w in self.boards.workers))

    def settle(self, order, outcome):
        assert order.outcome is None
        order.outcome = outcome

    def submit(self, *numbers):
        with self.boards.lock:
            self.boards.submit(order := Order(codes=[np.array([n], dtype=np.uint8) for n in (numbers * 2)[:2]]))
        return order

    def finish(self, board, order):
        eventually(lambda: self.worker(board).sending is order)
        board.ends.put(None)
        eventually(lambda: self.worker(board).shown is order)

    def worker(self, board):
        return self.boards.workers[board is self.b]


@pytest.fixture
def pair(monkeypatch, stack):
    def pair(patience_s):
        monkeypatch.setattr(worker, "SLACK_S", patience_s)
        stack.callback((made := Pair()).boards.stop, 0)
        return made

    return pair


def test_a_quick_board_waits_for_a_slow_one_and_both_skip_to_the_newest(pair):
    p = pair(60)
    first = p.submit(1)
    p.finish(p.a, first)
    skipped, newest = p.submit(2), p.submit(3)
    assert (first.outcome, skipped.outcome, p.a.begun) == (None, "superseded", [1])
    p.finish(p.b, first), p.finish(p.a, newest), p.finish(p.b, newest)
    eventually(lambda: newest.outcome)
    assert (first.outcome, newest.outcome, p.a.begun, p.b.begun) == ("applied", "applied", [1, 3], [1, 3])


def test_a_pattern_is_not_applied_once_a_board_is_being_sent_another(pair):
    p = pair(0)
    first = p.submit(1)
    p.finish(p.a, first)
    eventually(lambda: p.b.begun)
    second = p.submit(2)
    eventually(lambda: p.a.begun == [1, 2])
    p.finish(p.b, first)
    assert not p.boards.stands(first) and first.outcome == "superseded"
    p.finish(p.a, second), p.finish(p.b, second)
    assert eventually(lambda: second.outcome) == "applied"


def test_an_overdue_board_is_waited_for_only_once(pair):
    p = pair(0.5)
    p.finish(p.a, p.submit(1)), p.finish(p.a, p.submit(2))
    third = p.submit(3)
    assert p.worker(p.a).target is third


def test_a_board_that_fails_is_not_waited_for_and_gets_the_newest_when_it_returns(pair):
    p = pair(60)
    p.finish(p.a, earlier := p.submit(0)), p.finish(p.b, earlier)
    p.finish(p.a, first := p.submit(1))
    p.b.ends.put(BoardError("timeout", "silent"))
    assert eventually(lambda: first.outcome) == "failed" and p.worker(p.b).shown is None
    eventually(lambda: p.b.begun == [0, 1, 1])
    p.finish(p.a, second := p.submit(2))
    p.finish(p.b, first), p.finish(p.b, second)
    assert (second.outcome, eventually(lambda: p.restored)) == ("failed", [second])


def test_a_board_whose_part_is_unchanged_is_not_written(pair):
    p = pair(60)
    first = p.submit(1)
    p.finish(p.a, first), p.finish(p.b, first)
    p.finish(p.b, second := p.submit(1, 2))
    assert (eventually(lambda: second.outcome), p.a.begun) == ("applied", [1])
