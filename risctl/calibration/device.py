"""A profile evaluated at one frequency."""

import math

import numpy as np

from risctl.arrays import Array, Complexes, Floats, decibels
from risctl.calibration.model import model_coefficients
from risctl.calibration.profile import Profile
from risctl.errors import InputError
from risctl.files.frequency import radio_frequency

OFF_DB = -300.0
MAX_TABLE_ENTRIES = 1 << 24


class Device:
    """What each state reflects, for each element in the board's own order."""

    def __init__(self, profile: Profile, frequency_hz: float | None = None) -> None:
        if frequency_hz is not None and not 0 < frequency_hz < math.inf:
            raise InputError(f"the frequency must be a positive number of Hz; got {frequency_hz}")
        if frequency_hz is not None and not any(table.frequency_hz for table in profile.measured):
            radio_frequency(frequency_hz)
        if frequency_hz is None and len(profile.measured) == 1:
            frequency_hz = profile.measured[0].frequency_hz
        self.profile = profile
        self.frequency_hz = frequency_hz
        self.size = profile.rows * profile.columns
        if self.size * profile.levels > MAX_TABLE_ENTRIES:
            raise InputError(f"profile {profile.name}: elements x states is over the limit of {MAX_TABLE_ENTRIES}")
        self.coefficients = (
            model_coefficients(**profile.model.model_dump()) if profile.model else _interpolate(profile, frequency_hz)
        )
        self.codes = np.array(profile.codes or range(profile.levels), dtype=np.uint8)
        self.bits = profile.bits or max(1, int(self.codes.max()).bit_length())

    def table(self) -> Complexes:
        """(N, K) coefficients with corrections applied. A stuck element has the same value in every state.

        Where its state is not known, that is the mean of them all.
        """
        return self._for_elements(self.coefficients)

    def tables_at(self, frequencies_hz: Floats) -> Complexes:
        """(frequencies, N, K). A profile that was measured at one frequency, or at none, is the same at all."""
        if not ((frequencies_hz > 0) & (frequencies_hz < math.inf)).all():
            raise InputError("frequencies_hz must be positive numbers of Hz")
        if len(self.profile.measured) > 1:
            return self._for_elements(_interpolate(self.profile, frequencies_hz))
        radio_frequency(frequencies_hz.min())
        return self._for_elements(np.tile(self.coefficients, (len(frequencies_hz), 1)))

    def _for_elements(self, coefficients: Complexes) -> Complexes:
        table = np.broadcast_to(coefficients[..., None, :], (*coefficients.shape[:-1], self.size, self.profile.levels))
        if self.profile.corrections or self.profile.stuck:
            table = table.copy()
        for fix in self.profile.corrections:
            table[..., fix.element, :] *= from_polar(np.array(fix.amplitude_db), np.array(fix.phase_deg))
        for stuck in self.profile.stuck:
            possible = slice(None) if stuck.state is None else [stuck.state]
            table[..., stuck.element, :] = table[..., stuck.element, possible].mean(axis=-1, keepdims=True)
        return table

    def warnings(self) -> list[str]:
        gain_db = float(decibels(np.abs(self.coefficients).max() ** 2))
        if gain_db < 1e-9:
            return []
        return [
            f"profile {self.profile.name}: a state has a gain above 1 (+{gain_db:.2f} dB). It is used as given; "
            "on a passive surface this is measurement error"
        ]


def from_polar(amplitude_db: Array, phase_deg: Array) -> Complexes:
    return np.where(amplitude_db <= OFF_DB, 0, 10 ** (amplitude_db / 20)) * np.exp(1j * np.radians(phase_deg))


def _interpolate(profile: Profile, frequency_hz: float | Floats | None) -> Complexes:
    tables = sorted(profile.measured, key=lambda table: table.frequency_hz or 0)
    amplitudes = np.maximum([table.amplitude_db for table in tables], 2 * OFF_DB)
    phases = np.unwrap([table.phase_deg for table in tables], period=360, axis=0)
    if tables[0].frequency_hz is None:
        return from_polar(amplitudes[0], phases[0])
    known = [table.frequency_hz or 0 for table in tables]
    span = f"{known[0] / 1e9:g}e9" + (f" to {known[-1] / 1e9:g}e9" if len(known) > 1 else "") + " Hz"
    if frequency_hz is None:
        raise InputError(f"profile {profile.name} covers {span}; choose the frequency (frequency_hz, or --frequency)")
    for extreme in (np.min(frequency_hz), np.max(frequency_hz)):
        if not known[0] * (1 - 1e-12) <= extreme <= known[-1] * (1 + 1e-12):
            raise InputError(f"frequency {extreme:g} Hz is outside profile {profile.name}, which covers {span}")
    amplitude, phase = (
        np.array([np.interp(frequency_hz, known, state) for state in values.T]).T for values in (amplitudes, phases)
    )
    return from_polar(amplitude, phase)
