"""Prometheus metrics, read from the status at each scrape."""

from collections.abc import Callable, Iterator
from typing import Any
from wsgiref.simple_server import WSGIServer

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from risctl.errors import RisctlError
from risctl.service.counters import OUTCOMES

STATES = ("finding the delay", "learning", "tracking", "no readings", "running", "failed")
_FOR_EACH_RECEIVER = (
    ("receiver_power", "power", "Predicted linear power, as a mean over the band"),
    ("receiver_gain_db", "gain_db", "That over the power of random patterns; a null's depth"),
    ("null_missed", "missed", "1 while a null is above null_db"),
)
_FOR_EACH_NAME = (
    (CounterMetricFamily, "used", "used", "Readings used"),
    (GaugeMetricFamily, "level_db", "level_db", "The measured level; absent while the receiver is silent"),
    (GaugeMetricFamily, "gain_db", "gain_db", "That over the level of random patterns"),
    (GaugeMetricFamily, "delay_ms", "delay_ms", "How late its readings come"),
)


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        counters = status["counters"]
        solver = status["solver"]
        boards = status["boards"]
        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        families: list[tuple[Any, str, str, list[str], dict[Any, Any]]] = [
            (counter, "received", "Estimates received", [], {(): counters["received"]}),
            (counter, "estimates", "Estimates by outcome", ["outcome"], {(o,): counters[o] for o in OUTCOMES}),
            (counter, "solves", "Decisions by algorithm", ["algorithm"], {(a,): n for a, n in solver["used"].items()}),
            (counter, "budget_misses", "Decisions later than the budget", [], {(): solver["budget_misses"]}),
            (
                counter,
                "board_errors",
                "Failed exchanges",
                ["board"],
                {(b["name"],): b["counters"]["errors"] for b in boards},
            ),
            (gauge, "board_up", "1 while the link is up", ["board"], {(b["name"],): b["link"] == "up" for b in boards}),
            (gauge, "problems", "How many problems status lists", [], {(): len(status["problems"])}),
            (gauge, "held", "1 while held", [], {(): status["mode"] == "held"}),
            (
                gauge,
                "receiving",
                "1 while estimates or readings arrive",
                [],
                {(): status["estimates"]["state"] == "receiving"},
            ),
            (gauge, "recording", "1 while recording", [], {(): status["recording"]["state"] == "recording"}),
        ]
        if search := status["search"]:
            families += [
                (counter, "searches_cut", "Searches that the budget stopped", [], {(): solver["searches_cut"]}),
                (gauge, "search_finished", "1 if the last search ran to its end", [], {(): search["finished"]}),
            ]
        if receivers := (status["channel"] or {}).get("receivers"):
            for name, key, about in _FOR_EACH_RECEIVER:
                samples = {(str(number),): receiver[key] for number, receiver in enumerate(receivers)}
                families.append((gauge, name, about, ["receiver"], samples))
        if readings := status["readings"]:
            outcomes = {(outcome,): n for outcome, n in readings["counters"].items() if outcome != "received"}
            now = readings["state"] if readings["state"] in STATES else "running"  # A user's own word.
            states = {(state,): state == now for state in STATES}
            delay_ms = readings["delay_ms"]
            families += [
                (counter, "readings_received", "Readings received", [], {(): readings["counters"]["received"]}),
                (counter, "readings", "Readings by outcome", ["outcome"], outcomes),
                (gauge, "readings_state", "1 for the present state", ["state"], states),
                (gauge, "readings_problem", "1 while status names a problem", [], {(): bool(readings["problem"])}),
                (gauge, "level_db", "The measured level", [], {(): readings["level_db"]}),
                (gauge, "gain_db", "The measured level over that of random patterns", [], {(): readings["gain_db"]}),
                (gauge, "readings_delay_seconds", "How late readings come", [], {(): delay_ms and delay_ms / 1000}),
                (
                    counter,
                    "readings_unknown",
                    "Messages of no listed receiver",
                    [],
                    {(): readings["unknown_receivers"]},
                ),
            ]
            for kind, name, key, about in _FOR_EACH_NAME if readings["receivers"] else ():
                samples = {(receiver["name"],): receiver[key] for receiver in readings["receivers"]}
                families.append((kind, f"readings_receiver_{name}", about, ["receiver"], samples))
        for kind, name, about, labels, samples in families:
            family = kind(f"risctl_{name}", about, labels=labels)
            for values, value in samples.items():
                if value is not None:
                    family.add_metric(values, float(value))
            yield family
        yield _latency(status)


def _latency(status: dict[str, Any]) -> Metric:
    summary = Metric("risctl_latency_seconds", "Recent latency by stage", "summary")
    for stage, times in status["latency_ms"].items():
        for name, quantile in (("p50", "0.5"), ("p90", "0.9"), ("p99", "0.99")) if times else ():
            summary.add_sample(summary.name, {"stage": stage, "quantile": quantile}, times[name] / 1000)
        total = status["latency_totals"][stage]
        summary.add_sample(f"{summary.name}_count", {"stage": stage}, total["count"])
        summary.add_sample(f"{summary.name}_sum", {"stage": stage}, total["sum_ms"] / 1000)
    return summary


def serve_metrics(address: str, status: Callable[[], dict[str, Any]]) -> WSGIServer:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    host, _, port = address.rpartition(":")
    try:
        return start_http_server(int(port), host.strip("[]"), registry)[0]
    except OSError as error:
        raise RisctlError(f"service.metrics: cannot listen on {address}: {error.strerror}") from None
