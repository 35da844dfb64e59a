"""Prometheus metrics, read from the status at each scrape."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from wsgiref.simple_server import WSGIServer

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from risctl.errors import RisctlError
from risctl.service.counters import OUTCOMES

Status = dict[str, Any]
STATES = ("finding the delay", "learning", "tracking", "no readings", "running", "failed")


def _family(kind: Any, name: str, about: str, values: Any, label: str | None = None) -> Any:
    """`values` is one number, or with a `label` a dict of them. One that is None is left out."""
    family = kind(f"risctl_{name}", about, labels=[label] if label else [])
    for key, value in values.items() if label else [(None, values)]:
        if value is not None:
            family.add_metric([str(key)] if label else [], float(value))
    return family


_counter, _gauge = partial(_family, CounterMetricFamily), partial(_family, GaugeMetricFamily)


def _each(entries: list[Status], key: str) -> dict[Any, Any]:
    """By name, or by number where they have none."""
    return {entry.get("name", number): entry[key] for number, entry in enumerate(entries)}


def _metrics(status: Status) -> Iterator[Metric]:
    counters, solver, boards = status["counters"], status["solver"], status["boards"]
    errors = {board["name"]: board["counters"]["errors"] for board in boards}
    yield _counter("received", "Estimates received", counters["received"])
    yield _counter("estimates", "Estimates by outcome", {name: counters[name] for name in OUTCOMES}, "outcome")
    yield _counter("solves", "Decisions by algorithm", solver["used"], "algorithm")
    yield _counter("budget_misses", "Decisions later than the budget", solver["budget_misses"])
    yield _counter("board_errors", "Failed exchanges", errors, "board")
    yield _gauge("board_up", "1 while the link is up", {b["name"]: b["link"] == "up" for b in boards}, "board")
    yield _gauge("problems", "How many problems status lists", len(status["problems"]))
    yield _gauge("held", "1 while held", status["mode"] == "held")
    yield _gauge("receiving", "1 while estimates or readings arrive", status["estimates"]["state"] == "receiving")
    yield _gauge("recording", "1 while recording", status["recording"]["state"] == "recording")
    if search := status["search"]:
        yield _counter("searches_cut", "Searches that the budget stopped", solver["searches_cut"])
        yield _gauge("search_finished", "1 if the last search ran to its end", search["finished"])
    if links := (status["channel"] or {}).get("receivers"):
        yield _gauge("receiver_power", "Predicted power, as a mean over the band", _each(links, "power"), "receiver")
        yield _gauge("receiver_gain_db", "That over the power of random patterns", _each(links, "gain_db"), "receiver")
        yield _gauge("null_missed", "1 while a null is above null_db", _each(links, "missed"), "receiver")
    if status["readings"]:
        yield from _readings(status["readings"])
    yield _latency(status)


def _readings(readings: Status) -> Iterator[Metric]:
    outcomes, delay_ms = dict(readings["counters"]), readings["delay_ms"]
    now = readings["state"] if readings["state"] in STATES else "running"  # A user's own word.
    yield _counter("readings_received", "Readings received", outcomes.pop("received"))
    yield _counter("readings", "Readings by outcome", outcomes, "outcome")
    yield _gauge("readings_state", "1 for the present state", {state: state == now for state in STATES}, "state")
    yield _gauge("readings_problem", "1 while status names a problem", bool(readings["problem"]))
    yield _gauge("level_db", "The measured level", readings["level_db"])
    yield _gauge("gain_db", "The measured level over that of random patterns", readings["gain_db"])
    yield _gauge("readings_delay_seconds", "How late readings come", delay_ms and delay_ms / 1000)
    yield _counter("readings_unknown", "Messages of no listed receiver", readings["unknown_receivers"])
    if named := readings["receivers"]:
        for kind, key, about in (
            (_counter, "used", "Readings used"),
            (_gauge, "level_db", "The measured level; absent while the receiver is silent"),
            (_gauge, "gain_db", "That over the level of random patterns"),
            (_gauge, "delay_ms", "How late its readings come"),
        ):
            yield kind(f"readings_receiver_{key}", about, _each(named, key), "receiver")


def _latency(status: Status) -> Metric:
    summary = Metric("risctl_latency_seconds", "Recent latency by stage", "summary")
    for stage, times in status["latency_ms"].items():
        for name, quantile in (("p50", "0.5"), ("p90", "0.9"), ("p99", "0.99")) if times else ():
            summary.add_sample(summary.name, {"stage": stage, "quantile": quantile}, times[name] / 1000)
        total = status["latency_totals"][stage]
        summary.add_sample(f"{summary.name}_count", {"stage": stage}, total["count"])
        summary.add_sample(f"{summary.name}_sum", {"stage": stage}, total["sum_ms"] / 1000)
    return summary


def serve_metrics(address: str, status: Callable[[], Status]) -> WSGIServer:
    class StatusCollector(Collector):
        def collect(self) -> Iterator[Metric]:
            return _metrics(status())

    registry = CollectorRegistry()
    registry.register(StatusCollector())
    host, _, port = address.rpartition(":")
    try:
        return start_http_server(int(port), host.strip("[]"), registry)[0]
    except OSError as error:
        raise RisctlError(f"service.metrics: cannot listen on {address}: {error.strerror}") from None
