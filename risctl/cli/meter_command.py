"""`risctl meter`: a few readings with no daemon, to check a set-up before a long run."""

import json
import time
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.meter_options import RealMeter
from risctl.cli.options import Json
from risctl.cli.terminal import columns, note, progress, say, warn

if TYPE_CHECKING:
    from risctl.arrays import Array

FAINT_DB = 10
"""With less between level and noise, a fit needs more readings than it takes by default."""


def meter(
    source: RealMeter,
    readings: Annotated[int, Option(min=2, max=1000, help="How many to take.")] = 10,
    as_json: Json = False,
) -> None:
    """Take a few readings, and show the meter's speed, level and noise. With no meter, list the presets."""
    if not (source.meter or source.presets):
        _list_presets(as_json)
        return
    import numpy as np

    from risctl.instruments.meter import checked, wrap
    from risctl.measuring.meter_group import described

    taken: list[Array] = []
    seconds = []
    with source.connected() as opened, progress("reading") as update:
        read = wrap(opened)
        axis = read.frequencies_hz
        spec = read.spec(source.kind.value)
        for _ in range(readings):
            started = time.perf_counter()
            taken.append(checked(read(), spec))
            spec = spec.with_shape(taken[0].shape)
            seconds.append(time.perf_counter() - started)
            update(len(taken), readings)
    receivers = [_statistics(values) for values in np.stack(taken, axis=1)]
    warnings = [f"receiver {n}: {text}" for n, receiver in enumerate(receivers) if (text := _warning(receiver))]
    for warning in warnings:
        warn(warning)
    if as_json:
        document = {"identity": read.identity, "kind": source.kind.value, "readings": readings, "seconds": seconds}
        frequencies = None if axis is None else axis.tolist()
        say(json.dumps(document | {"frequencies_hz": frequencies, "receivers": receivers, "warnings": warnings}))
        return
    times_ms = [f"{1000 * value:.1f}" for value in (np.median(seconds), min(seconds), max(seconds))]
    rows = [
        ("identity", read.identity),
        ("measures", f"{source.kind}, at {described(axis)}"),
        ("time for each", "{} ms; {} to {} ms in {} readings".format(*times_ms, readings)),
        *((f"receiver {n}", _summary(receiver)) for n, receiver in enumerate(receivers)),
    ]
    say(*columns(rows))


def _list_presets(as_json: bool) -> None:
    from risctl.instruments.preset import load_preset, shipped_presets

    presets = {name: load_preset(name) for name in shipped_presets()}
    if as_json:
        keys = {"description", "checked", "port"}
        say(json.dumps([{"name": name, "kind": p.kind, **p.model_dump(include=keys)} for name, p in presets.items()]))
        return
    say(*columns((name, preset.kind, preset.description) for name, preset in presets.items()))
    note("Try one with: risctl meter --meter PRESET --resource ADDRESS")


def _statistics(values: "Array") -> dict[str, Any]:
    """`values` is one receiver's (readings, frequencies). The noise is what differs from one reading to the next."""
    import numpy as np

    from risctl.arrays import decibels
    from risctl.estimation.fitting import reading_powers

    powers = reading_powers(values)
    repeats = int((values[1:] == values[:-1]).all(axis=1).sum())
    noise = values.var(axis=0, ddof=1).mean() if np.iscomplexobj(values) and repeats < len(values) - 1 else None
    return {
        "level_db": float(decibels(powers.mean())),
        "deviation_db": float(np.std(decibels(powers.mean(axis=1)), ddof=1)),
        "noise_db": None if noise is None else float(decibels(noise)),
        "identical": repeats,
    }


def _summary(receiver: dict[str, Any]) -> str:
    text = f"level {receiver['level_db']:.1f} dB, standard deviation {receiver['deviation_db']:.2f} dB"
    return text if receiver["noise_db"] is None else f"{text}, noise {receiver['noise_db']:.1f} dB"


def _warning(receiver: dict[str, Any]) -> str | None:
    if count := receiver["identical"]:
        return (
            f"{count} of the readings were identical to the one before; unless the meter rounds coarsely, "
            "it gives old data, so check its trigger and buffers"
        )
    if receiver["noise_db"] is not None and receiver["level_db"] - receiver["noise_db"] < FAINT_DB:
        return (
            f"the level is under {FAINT_DB} dB above the noise; narrow the IF bandwidth, "
            "or check that transmitter and receiver share a clock"
        )
    return None
