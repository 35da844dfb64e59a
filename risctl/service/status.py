"""The answer to `status`."""

from typing import Any

import numpy as np

from risctl.arrays import Complexes
from risctl.boards.driver import is_simulated, received
from risctl.boards.worker import BoardWorker
from risctl.service.control.owner import Owner
from risctl.service.ledger import percentiles
from risctl.service.tracker import Tracker


def simulated_response(owner: Owner, values: Complexes) -> complex | None:
    """What a receiver would see on this channel, if every board is simulated."""
    drivers = [worker.driver for worker in owner.boards.workers]
    return received(drivers, values) if all(map(is_simulated, drivers)) else None


def link_status(worker: BoardWorker) -> dict[str, Any]:
    error = worker.error and {"code": worker.error.code, "message": str(worker.error)}
    return {"link": "up" if worker.link == "up" else "down", "error": error}


def readings_status(inlet: dict[str, Any], loop: dict[str, Any]) -> dict[str, Any]:
    socket = {"endpoint": inlet["endpoint"], "link": inlet["state"], "last_age_s": inlet["last_age_s"]}
    return socket | loop | {"problem": loop["problem"] or inlet["problem"]}


def tracker_status(tracker: Tracker) -> dict[str, Any]:
    owner = tracker.owner
    with owner.lock:  # Copy under the lock, compute outside it.
        controller, ledger, newest = owner.controller, owner.ledger, tracker.newest
        shown = [worker.shown for worker in owner.boards.workers]
        links = [link_status(worker) | {"counters": dict(worker.counters)} for worker in owner.boards.workers]
        times = ledger.times()
        status: dict[str, Any] = {
            "mode": "held" if owner.held else "tracking",
            "counters": dict(ledger.counters),
            "pending": ledger.pending(),
            "latency_totals": {stage: dict(total) for stage, total in ledger.totals.items()},
            "last_rejection": tracker.last_rejection,
            "solver": {
                "algorithm": controller.settings.algorithm,
                "last_algorithm": ledger.last_algorithm,
                "used": dict(ledger.algorithms),
                "kernel": controller.surface.solver.kernel,
                "budget_ms": controller.settings.budget_ms,
                "budget_misses": ledger.budget_misses,
                "optimal_cost_ms": 1000 * controller.budget.cost_s,
            },
        }
    surface = controller.surface
    boards: list[dict[str, Any]] = []
    for worker, board, part, order, link in zip(
        owner.boards.workers, surface.boards, surface.slices, shown, links, strict=True
    ):
        states = None if order is None or order.states is None else order.states[part].tolist()
        boards.append(
            {
                "name": board.name,
                **link,
                "simulated": is_simulated(worker.driver),
                "confirms": worker.driver.confirms,
                "states": states if worker.driver.confirms else None,
                "unconfirmed_states": None if worker.driver.confirms else states,
                "profile": board.device.profile.name,
                "rows": board.shape[0],
                "columns": board.shape[1],
                "levels": board.levels,
            }
        )
    status |= {"boards": boards, "latency_ms": {stage: percentiles(values) for stage, values in times.items()}}
    status["channel"] = None
    if newest and newest.estimate:
        values = newest.estimate.values
        states = np.array([state for board in boards for state in board["states"] or board["unconfirmed_states"] or []])
        known = states.size == surface.size and (states < surface.levels).all()
        response = simulated_response(owner, values)
        status["channel"] = {
            "seq": newest.estimate.seq,
            "predicted_power": surface.power(values[0], values[1:], states) if known else None,
            "unconfigured_power": surface.power(values[0], values[1:], surface.levels * 0),
            "simulated_power": None if response is None else abs(response) ** 2,
        }
    return status
