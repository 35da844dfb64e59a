"""Which columns of a calibration table hold the reflection."""

import re
from dataclasses import replace

from risctl.calibration.traces import chosen_trace, frequencies_in, trace_in
from risctl.files.fields import VALUE_ROLES, Fields, Quantity, listed
from risctl.files.headings import Column, renaming
from risctl.files.units import Unit, parse_measure

NAMES = (
    "state, voltage, frequency_hz (or _khz, _mhz, _ghz), amplitude_db, amplitude_linear, phase_deg, phase_rad, "
    "re, im, skip"
)
_IMPEDANCE = re.compile(
    r"(?<![A-Za-z])[ZY](in|[1-9],?[1-9]|\(\w+[,;:])|(?i:[\[(/](ohms?|Ω)\b|\bimp(\.|edance)|admittance|vswr)"
)


def reflections(fields: Fields, parameter: str | None) -> list[Quantity]:
    """One, or one for each state. All are whole, or all are amplitudes, or all are phases."""
    header = fields.table.header or []
    impedances = [column for column in fields.of(*VALUE_ROLES) if _IMPEDANCE.search(column.name)]
    ratios = [c for c in fields.of("power") if c.unit and c.unit.role == "amplitude" and not fields.of("re")]
    # A theta that never changes is the angle of incidence.
    phases = [c for c in fields.of("phase") if fields.varies(c) or not re.search("(?i)theta|θ", c.name)]
    polar = _once(sorted([*(fields.of("amplitude") or ratios), *phases], key=lambda column: column.at))
    complex_cells = [column for column in fields.of(None) if fields.has_complex_cells(column)]
    polar, parts, complex_cells = (
        [column for column in group if column not in impedances]
        for group in (polar, fields.of("re", "im"), complex_cells)
    )
    both_halves = len({column.role for column in polar}) == 2
    columns = polar if both_halves else parts or complex_cells or polar
    if impedances and all(column.role == "phase" for column in columns):
        raise fields.error(f"{listed(impedances)} holds no reflection, but an impedance or its like; export S")
    if not columns:
        raise fields.error(
            f"expected one amplitude and one phase column among {listed(fields.columns, 12)}; "
            f"name its {len(fields.columns)} columns in a header or with --fields, from: {NAMES}"
        )
    # A trace stays a trace when --fields gives its column only a role.
    names = [c.label or "".join(header[c.at : c.at + 1]) for c in columns]
    if any(map(trace_in, names)) or parameter:
        columns = [
            c for c, chosen in zip(columns, chosen_trace(fields.table.path, names, parameter), strict=True) if chosen
        ]
    found = _paired(fields, columns)
    # An angle in front of the one pair, such as that of a rotated element, is a setting.
    if found and found[-1].is_pair and all(half_of([q]) == "phase" for q in found[:-1]):
        for column in (quantity.first for quantity in found[:-1]):
            fields.columns[column.at] = replace(column, role=None)
        found = found[-1:]
    if len({tuple(column.role for column in quantity.columns) for quantity in found}) > 1 or not found:
        lonely = [quantity.first for quantity in found if not quantity.is_pair] or columns
        raise fields.error(
            f"no partner of the same name for {listed(lonely, 12)}; name each amplitude and its phase alike "
            "with --fields, as in on_db and on_deg"
            + f", or leave these out with {renaming(lonely, 'skip')}"
            * (len(lonely) < len(found))
        )
    if half_of(found) == "phase":
        _refuse_a_possible_amplitude(fields, found)
    return found


def half_of(found: list[Quantity]) -> str | None:
    return None if found[0].is_pair else "amplitude" if found[0].first.role == "power" else found[0].first.role


def _once(columns: list[Column]) -> list[Column]:
    """Of one thing in two units, such as dB and linear, the first."""
    units: dict[tuple[str, str | None], Unit] = {}
    return [c for c in columns if not c.unit or units.setdefault((c.stem, c.role), c.unit) == c.unit]


def _paired(fields: Fields, columns: list[Column]) -> list[Quantity]:
    amplitudes, phases = columns[::2], columns[1::2]
    # In "OFF (dB), Phase, ON (dB), Phase", the phases have no name to pair by.
    if [column.role for column in columns] == ["amplitude", "phase"] * len(phases) and not any(c.stem for c in phases):
        return [Quantity(pair) for pair in zip(amplitudes, phases, strict=True)]
    found = fields.quantities(columns)
    if all(quantity.is_pair for quantity in found):
        return found
    # "Reflection ON (dB)" goes with "Phase ON (deg)": words that all columns of a role share tell no state.
    shortened = []
    for role in {column.role for column in columns}:
        words = {column: re.split(r"[\s_]+", column.label) for column in columns if column.role == role}
        shared = set.intersection(*map(set, words.values())) if len(words) > 1 else set()
        shortened += [replace(c, label=" ".join(w for w in own if w not in shared)) for c, own in words.items()]
    return [Quantity(tuple(fields.columns[c.at] for c in pair.columns)) for pair in fields.quantities(shortened)]


def _refuse_a_possible_amplitude(fields: Fields, found: list[Quantity]) -> None:
    """A table is taken for lossless only if no column can hold the loss."""
    unknown = [column for column in fields.of(None) if parse_measure(fields.rows[0].cells[column.at])]
    is_one_trace = len(found) == 1 or frequencies_in([q.label for q in found])
    if is_one_trace and not fields.of("state", "voltage"):  # Then a column in front is the swept parameter.
        unknown = [c for c in unknown if c.at > found[0].first.at or re.search(r"(?i)db|amp|mag|\bs[\d(]", c.name)]
    if suspects := [*fields.of("power", "other"), *unknown]:
        number = suspects[0].at + 1
        raise fields.error(
            f"there is a phase but no amplitude; if {listed(suspects[:1])} is that, pass "
            f"--fields {number}=amplitude_db or --fields {number}=amplitude_linear (power_linear if it is squared), "
            f"and otherwise {renaming(suspects, 'skip')}"
        )
