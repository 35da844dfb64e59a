"""What an importer read, and turning that into a profile file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tomli_w

from risctl.arrays import Complexes, Floats, Ints
from risctl.calibration.device import OFF_DB
from risctl.calibration.profile import FORMAT, MAX_GAIN_DB, Profile
from risctl.errors import InputError
from risctl.files.text import MAX_TOML_BYTES

MAX_SCATTER = 0.2


@dataclass(frozen=True)
class Measurements:
    labels: list[str]
    frequencies: Floats | None
    values: Complexes
    """(frequencies, states); one row where no frequency is known."""
    codes: list[int] | None = None
    """Where the source numbers its states from 0: those numbers, which stay the wire codes when states are dropped."""
    half: str | None = None
    """Where the source gives only the "amplitude" or only the "phase": which."""

    def only(self, states: Ints | list[int]) -> "Measurements":
        codes = self.codes and [self.codes[k] for k in states]
        return replace(self, labels=[self.labels[k] for k in states], values=self.values[:, states], codes=codes)

    def within(self, low: float, high: float) -> "Measurements":
        if self.frequencies is None:
            raise InputError("--band: the measurements name no frequency")
        inside = (self.frequencies >= low) & (self.frequencies <= high)
        if not inside.any():
            first, last = self.frequencies[[0, -1]]
            raise InputError(f"--band: no point lies in it; the measurements cover {first:g} to {last:g} Hz")
        return replace(self, frequencies=self.frequencies[inside], values=self.values[inside])

    def profile(self, **keys: Any) -> Profile:
        with np.errstate(divide="ignore"):
            amplitudes = np.maximum(20 * np.log10(np.abs(self.values)), OFF_DB)
        if (wrong := np.argwhere(~(amplitudes <= MAX_GAIN_DB))).size:
            row, state = wrong[0]
            at = "" if self.frequencies is None else f" at {self.frequencies[row]:g} Hz"
            raise InputError(
                f"state {self.labels[state]} reflects {amplitudes[row, state]:+.1f} dB{at}, which no surface does; "
                "check the units and references, or keep a narrower --band"
            )
        tables = [
            {
                "frequency_hz": None if self.frequencies is None else round(float(self.frequencies[row]), 3),
                "amplitude_db": (amplitudes[row].round(7) + 0.0).tolist(),
                "phase_deg": np.degrees(np.angle(self.values[row])).round(7).tolist(),
            }
            for row in range(len(self.values))
        ]
        codes = self.codes if self.codes != list(range(len(self.labels))) else None
        return Profile.parse({"format": FORMAT, **keys, "labels": self.labels, "codes": codes, "measured": tables})


def are_repeats(values: Complexes, means: Complexes, states: Complexes) -> bool:
    """Whether values lie so near their means, for how far apart `states` (frequencies, states) lie, as to be noise."""
    apart = states - states.mean(axis=1, keepdims=True) if states.shape[1] > 1 else states
    scatter = np.sqrt(np.mean(np.abs(values - means) ** 2))
    return bool(scatter <= MAX_SCATTER * np.sqrt(np.mean(np.abs(apart) ** 2)) + 1e-12)


def to_toml(profile: Profile, remarks: list[str]) -> str:
    text = "".join(f"# {remark}\n" for remark in remarks)
    text += tomli_w.dumps(profile.model_dump(exclude={"measured"}, exclude_defaults=True))
    for table in profile.measured:  # tomli_w would give each number a line of its own.
        text += "\n[[measured]]\n"
        text += "".join(f"{key} = {value!r}\n" for key, value in table.model_dump(exclude_none=True).items())
    if len(text) > MAX_TOML_BYTES:
        raise InputError(f"the profile would be over the limit of {MAX_TOML_BYTES >> 20} MiB; keep a narrower --band")
    return text
