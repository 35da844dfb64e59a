"""The answer to `status`."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from risctl.arrays import Complexes, Floats, Ints
from risctl.boards.driver import is_simulated, responses
from risctl.boards.worker import BoardWorker
from risctl.decisions.controller import Controller
from risctl.decisions.searching import served_power
from risctl.errors import InputError
from risctl.messages.estimate import Estimate
from risctl.service.control.owner import Owner
from risctl.service.counters import percentiles
from risctl.service.link_status import LinkReport, missed_nulls
from risctl.service.tracker import Tracker
from risctl.surfaces.board import Board


def simulated_response(owner: Owner, values: Complexes, frequencies_hz: Floats | None = None) -> Complexes | None:
    """What would be seen on this channel, (receivers, frequencies), if every board is simulated."""
    drivers = [worker.driver for worker in owner.boards.workers]
    if not all(map(is_simulated, drivers)):
        return None
    return responses(drivers, values[None, None] if values.ndim == 1 else values, frequencies_hz)


def link_status(worker: BoardWorker) -> dict[str, Any]:
    error = worker.error and {"code": worker.error.code, "message": str(worker.error)}
    return {"link": "up" if worker.link == "up" else "down", "error": error}


def readings_status(incoming: dict[str, Any], loop: dict[str, Any]) -> dict[str, Any]:
    socket = {"endpoint": incoming["endpoint"], "link": incoming["state"], "last_age_s": incoming["last_age_s"]}
    return socket | loop | {"problem": loop["problem"] or incoming["problem"]}


class TrackerStatus:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._link_report: LinkReport | None = None

    def read(self) -> dict[str, Any]:
        controller, status = _snapshot(self._tracker)
        newest, surface = self._tracker.newest, controller.surface
        if not (newest and newest.estimate):
            return status | {"channel": None}
        boards, estimate, age_s = status["boards"], newest.estimate, time.perf_counter() - newest.arrived
        states = np.array([state for board in boards for state in board["states"] or board["unconfirmed_states"] or []])
        shown = states if states.size == surface.size and (states < surface.levels).all() else None
        if estimate.values.ndim > 1 or controller.always_searches:
            channel = self._several_links(controller, estimate, newest.arrived, shown)
        else:
            h0, h = estimate.values[0], estimate.values[1:]
            response = simulated_response(self._tracker.owner, estimate.values)
            channel = {
                "predicted_power": None if shown is None else surface.power(h0, h, shown),
                "unconfigured_power": surface.power(h0, h, surface.levels * 0),
                "simulated_power": None if response is None else abs(response.item()) ** 2,
            }
        return status | {"channel": channel and {"seq": estimate.seq, "age_s": age_s} | channel}

    def _several_links(
        self, controller: Controller, estimate: Estimate, arrived: float, shown: Ints | None
    ) -> dict[str, Any] | None:
        link_report = self._link_report
        if link_report is None or link_report.estimate is not estimate or link_report.controller is not controller:
            try:
                link_report = self._link_report = LinkReport(controller, estimate, arrived)
            except InputError:  # It came before a reload, and does not fit the new settings.
                return None
        simulated = None
        with suppress(InputError):  # A simulated board's true profile may not cover the band.
            response = simulated_response(self._tracker.owner, estimate.values, link_report.problem.frequencies_hz)
            if response is not None:
                simulated = served_power(link_report.problem.objective, np.abs(response) ** 2)
        return link_report.report(shown) | {"simulated_power": simulated}


def _snapshot(tracker: Tracker) -> tuple[Controller, dict[str, Any]]:
    owner = tracker.owner
    with owner.lock:  # Copy under the lock, and sort outside it.
        controller = owner.controller
        statistics, searched, surface = owner.statistics, tracker.searched, controller.surface
        boards = list(map(_board_status, owner.boards.workers, surface.boards, surface.slices))
        times = statistics.times()
        status: dict[str, Any] = {
            "mode": "held" if owner.held else "tracking",
            "counters": dict(statistics.counters),
            "pending": statistics.pending(),
            "latency_totals": {stage: dict(total) for stage, total in statistics.totals.items()},
            "last_rejection": tracker.last_rejection,
            "solver": {
                "algorithm": controller.settings.algorithm,
                "last_algorithm": statistics.last_algorithm,
                "used": dict(statistics.algorithms),
                "kernel": surface.solver.kernel,
                "budget_ms": controller.settings.budget_ms,
                "budget_misses": statistics.budget_misses,
                "searches_cut": statistics.searches_cut,
                "optimal_cost_ms": 1000 * controller.budget.cost_s,
            },
        }
    status |= {"boards": boards, "latency_ms": {stage: percentiles(values) for stage, values in times.items()}}
    return controller, status | {
        "search": searched and {"seq": searched[0], **searched[1].summary(), "problem": missed_nulls(searched[1])}
    }


def _board_status(worker: BoardWorker, board: Board, part: slice) -> dict[str, Any]:
    states = None if worker.shown is None or worker.shown.states is None else worker.shown.states[part].tolist()
    return {
        "name": board.name,
        **link_status(worker),
        "counters": dict(worker.counters),
        "faults": worker.counters["reconnects"] + (worker.error is not None),  # `errors` counts each retry.
        "simulated": is_simulated(worker.driver),
        "confirms": worker.driver.confirms,
        "states": states if worker.driver.confirms else None,
        "unconfirmed_states": None if worker.driver.confirms else states,
        "profile": board.device.profile.name,
        "rows": board.shape[0],
        "columns": board.shape[1],
        "levels": board.levels,
    }
