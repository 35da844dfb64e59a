"""A table's columns as quantities. Every reader of a table goes through this, and so takes `--fields`."""

import cmath
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

from risctl.errors import InputError
from risctl.files.headings import LOSS, Column, classify, names_given, renaming
from risctl.files.levels import Levels
from risctl.files.notes import Understood
from risctl.files.table import Row, Table
from risctl.files.units import UNITS, Unit, parse_measure
from risctl.schema import located

VALUE_ROLES = (None, "re", "im", "amplitude", "phase", "power")
_CHOICES = {"amplitude": ("db", "linear"), "phase": ("deg", "rad"), "frequency": ("ghz", "mhz", "hz")}
_ROW_AND_COLUMN = re.compile(r"(?i)(?P<row_first>r(ow)?_?#[\W_]?c(ol|olumn)?_?#)|c(ol|olumn)?_?#[\W_]?r(ow)?_?#")
_TAKEN_FOR_GRANTED = {"voltage": "v", "time": "sec", "power": "db"}


@dataclass(frozen=True)
class Quantity:
    """One value in each row: a column by itself, re with im, or an amplitude with a phase."""

    columns: tuple[Column, ...]

    @property
    def first(self) -> Column:
        return self.columns[0]

    @property
    def is_pair(self) -> bool:
        return len(self.columns) == 2

    @property
    def label(self) -> str:
        return max((column.label for column in self.columns), key=len)

    @property
    def stem(self) -> str:
        return max((column.stem for column in self.columns), key=len)


class Fields:
    """`given` is the user's `--fields`. Units that no name or cell gives are judged on `rows`, or on the first ones."""

    def __init__(self, table: Table, given: str | None = None, rows: Sequence[Row] | None = None) -> None:
        self.table = table
        self.given = given
        self.rows = table.sample if rows is None else rows
        header = table.header or []
        names = header + [""] * (table.width - len(header))
        with located(f"{table.path}: "):
            names = names_given(given, names) if given else names
        # In a header, a column with no name is pandas' index. With no header, it is anything.
        self.columns = [
            classify(at, name) if name or at < len(header) else Column(at, "") for at, name in enumerate(names)
        ]
        self.columns = [self._by_its_cells(column) for column in _with_losses(_with_real_halves(self.columns))]
        self._renamed = [c for c in self.columns if given and header[c.at : c.at + 1] != [c.name]]
        self._units: dict[int, Unit] = {}
        self._judged: list[Column] = []
        self._levels = Levels(table)
        # Losses are written with either sign, but those named alike with the same.
        losses: defaultdict[str, list[Column]] = defaultdict(list)
        for name, column in zip(header, self.columns, strict=False):
            if LOSS.search(name):
                losses[re.sub(r"\d", "", name)].append(column)
        self._losses = {c.at for alike in losses.values() if sum(self.numbers(*alike)) > 0 for c in alike}

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.table.path}: {problem}")

    def of(self, *roles: str | None) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def cells(self, column: Column) -> list[str]:
        return [row.cells[column.at] for row in self.rows]

    def numbers(self, *columns: Column) -> list[float]:
        """As they are written, for judging what columns hold. Cells with no number are passed over."""
        return [found[0].real for column in columns for found in map(parse_measure, self.cells(column)) if found]

    def units_in_cells(self, column: Column) -> list[Unit | None]:
        return list(dict.fromkeys(found[1] for found in map(parse_measure, self.cells(column)) if found))

    def quantities(self, columns: Iterable[Column] | None = None) -> list[Quantity]:
        """Columns paired by name, in the file's order. Those whose names repeat exactly can only pair in turn."""
        groups: defaultdict[tuple[str, str | None], list[Column]] = defaultdict(list)
        for column in self.of(*VALUE_ROLES) if columns is None else columns:
            groups[column.stem, column.role].append(column)
        pairs = []
        for (stem, role), firsts in groups.items():
            seconds = groups.get((stem, {"re": "im", "amplitude": "phase", "power": "phase"}.get(role or "", "")), [])
            if firsts and len(firsts) == len(seconds):
                pairs += [Quantity(pair) for pair in zip(firsts, seconds, strict=True)]
                firsts.clear()
                seconds.clear()
        single = [column for group in groups.values() for column in group]
        for roles in (("re", "im"), ("amplitude", "phase"), ("power", "phase")):
            left = sorted(
                (column for column in single if column.role in roles), key=lambda c: roles.index(c.role or "")
            )
            if [column.role for column in left] == list(roles) and _may_pair(*left):
                pairs.append(Quantity(tuple(left)))
                single = [column for column in single if column not in left]
        if lonely := next((column for column in single if column.role in ("re", "im")), None):
            raise self.error(
                f"column {lonely.name!r} has no partner; give a real and an imaginary column of "
                f"one name, or leave it out with {renaming([lonely], 'skip')}"
            )
        return sorted([*pairs, *(Quantity((column,)) for column in single)], key=lambda q: q.first.at)

    def value(self, row: Row, quantity: Quantity) -> complex:
        """As a field: amplitudes are linear, and a phase by itself has amplitude 1."""
        first, *rest = quantity.columns
        if first.role == "re":
            return complex(self.real(row, first), self.real(row, rest[0]))
        if first.role == "phase":
            return cmath.rect(1, self.real(row, first))
        if first.role in ("amplitude", "power"):
            return cmath.rect(self._amplitude(row, first), self.real(row, rest[0]) if rest else 0)
        return self.table.number(row, first.at)

    def real(self, row: Row, column: Column) -> float:
        """In Hz, V, radians or seconds. Other roles have no unit."""
        if column.role not in ("frequency", "voltage", "phase", "time"):
            return self.table.real(row, column.at)
        number, unit = self._measure(row, column)
        return number * unit.scale

    def level_db(self, row: Row, column: Column) -> float:
        """A power, or an amplitude, in dB. A column that says nothing else is in dB."""
        number, unit = self._measure(row, column)
        if unit.logarithmic:
            return number
        if number <= 0:
            raise InputError(
                f"{self.table.place(row, column.at)}: {number:g} cannot be {unit.symbol}; {self._fix(column)}"
            )
        return (20 if column.role == "amplitude" else 10) * math.log10(number * unit.scale)

    def unit(self, column: Column) -> Unit:
        """From the name, or else the cells, or else from values that can mean only one thing."""
        if column.at not in self._units:
            self._units[column.at] = column.unit or self._unit_of_values(column)
            if column.unit == UNITS["rad"] and not self.given and _are_degrees(self.numbers(column)):
                raise self.error(f"column {column.name!r} looks like degrees; {self._fix(column)}")
        return self._units[column.at]

    def has_complex_cells(self, column: Column) -> bool:
        cells = (parse_measure(row.cells[column.at]) for row in self.rows[:20])
        return any(cell and isinstance(cell[0], complex) for cell in cells)

    def only_rises(self, column: Column) -> bool:
        """As an index or a time does."""
        values = [] if self.has_complex_cells(column) else self.numbers(column)
        return bool(values) and all(0 <= one < other for one, other in pairwise(values))

    def varies(self, column: Column) -> bool:
        return len(set(self.cells(column))) > 1

    def understood(self, used: Mapping[str, Iterable[Column]]) -> Understood:
        """`used` says what each group of columns was read as. The others are named as left out."""
        groups = {meaning: found for meaning, columns in used.items() if (found := list(columns))}
        taken = {column.at for columns in groups.values() for column in columns}
        parts = [f"{meaning} from {listed(columns)}" for meaning, columns in groups.items()]
        judged = dict.fromkeys((column.role, self._units[column.at].symbol) for column in self._judged)
        parts += [f"the {role} names no unit, and its values show it is {symbol}" for role, symbol in judged]
        losses = [at for at in sorted(self._losses & taken) if at in self._units and self._units[at].logarithmic]
        parts += [f"column {at + 1} is a loss, so its sign is turned" for at in losses[:4]]
        if left := [column for column in self.columns if column.at not in taken]:
            parts.append(f"ignored: {listed(left, 12)}")
        line = f"{self.table.path}: {'; '.join(parts)} (--fields changes this)"
        return Understood("; ".join([line, *self.table.remarks]))

    def _by_its_cells(self, column: Column) -> Column:
        """Empty columns surround a table in a spreadsheet, and LabVIEW adds one for comments."""
        if column.name in ("", "Comment") and not any(self.cells(column)):
            return replace(column, role="skip")
        if column.role == "voltage" and self.has_complex_cells(column):  # R names its columns V1, V2, ...
            return Column(column.at, column.name, label=column.name)
        return column

    def _amplitude(self, row: Row, column: Column) -> float:
        number, unit = self._measure(row, column)
        if unit.logarithmic:
            return float(10 ** (min(number, 2000) / 20))
        if number < 0:
            place = self.table.place(row, column.at)
            raise InputError(f"{place}: a linear amplitude cannot be negative; {self._fix(column)}")
        return number * unit.scale if column.role == "amplitude" else math.sqrt(number * unit.scale)

    def _measure(self, row: Row, column: Column) -> tuple[float, Unit]:
        number, own = self.table.measure(row, column.at)
        unit = self.unit(column)
        if unit.logarithmic and (own is None or own.logarithmic):
            number *= -unit.scale if column.at in self._losses else unit.scale
            return self._levels.converted(number, row, column, own, unit), unit
        if own:
            if own.role != unit.role or own.logarithmic != unit.logarithmic:
                raise InputError(
                    f"{self.table.place(row, column.at)}: in {own.symbol}, but the column is in {unit.symbol}"
                )
            unit = own
        return number, unit

    def _unit_of_values(self, column: Column) -> Unit:
        in_cells = self.units_in_cells(column)
        own = [unit for unit in in_cells if unit]
        if own and (len(own) == 1 or None not in in_cells):
            if column.role not in (None, own[0].role, *("amplitude", "power") * own[0].logarithmic):
                raise self.error(f"column {column.name!r} is in {own[0].symbol}; rename it with --fields")
            return own[0]
        if column.role not in _CHOICES and not own:
            return UNITS[_TAKEN_FOR_GRANTED.get(column.role or "power", "db")]
        # Columns of one role share a unit, so any of them may show it, or be given it by the user.
        values = self.numbers(*[other for other in self.of(column.role) if other.unit is None][:64])
        evident = _evident(column.role, min(values, default=0), max(values, default=0))
        told = {other.unit for other in self._renamed if other.role == column.role and other.unit}
        if len(told) == 1 and not (own or evident):
            return told.pop()
        if own or not evident:
            raise self.error(f"the unit of column {column.name!r} is unclear; {self._fix(column)}")
        self._judged.append(column)
        return UNITS[evident]

    def _fix(self, column: Column) -> str:
        role = column.role or "power"
        stem = f"{column.stem}_{role}".lstrip("_")
        names = [f"{stem}_{unit}" for unit in _CHOICES.get(role, ("db", "mw"))]
        choices = [renaming([column], name) for name in names]
        return f"name it {' or '.join(names)} in the header, or with {' or '.join(choices)}"


def columns_of(quantities: Iterable[Quantity]) -> list[Column]:
    return [column for quantity in quantities for column in quantity.columns]


def listed(columns: Sequence[Column], most: int = 4) -> str:
    names = [f"{column.name:.40}" if column.name else f"column {column.at + 1}" for column in columns]
    return ", ".join(names) if len(names) <= most else f"{names[0]} ... {names[-1]} ({len(names)} columns)"


def numbered(labels: Sequence[str], column_major: bool = False) -> list[int]:
    """The places of the labels of the most common form; in order, if each has one number or names a row and column."""
    forms = [re.sub(r"\d+", "#", label) for label in labels]
    usual = Counter(forms).most_common(1)[0][0] if forms else ""
    places = [at for at, form in enumerate(forms) if form == usual]
    numbers = {at: [int(digits[:18]) for digits in re.findall(r"\d+", labels[at])] for at in places}
    if grid := _ROW_AND_COLUMN.search(usual):
        step = 1 if bool(grid["row_first"]) != column_major else -1
        return sorted(places, key=lambda at: numbers[at][-2:][::step]) if usual.count("#") == 2 else places
    return sorted(places, key=numbers.__getitem__) if usual.count("#") == 1 else places


def _with_real_halves(columns: list[Column]) -> list[Column]:
    """In h3_r and h3_i the i is the imaginary part. Beside a q it is the real one, and alone it counts the rows."""
    places = {column.name.lower(): column.at for column in columns}
    has_q = any(column.role == "im" and column.name[0] in "qQ" for column in columns)
    found = [replace(c, role="counter") if c.name.lower() == "i" and not has_q else c for c in columns]
    for name, at in places.items():
        if re.search(r"(?:^|[^a-z])r$", name) and (other := places.get(f"{name[:-1]}i")) is not None:
            label = columns[at].name[:-1].rstrip(" _.")
            found[at] = Column(at, columns[at].name, "re", label=label)
            found[other] = Column(other, columns[other].name, "im", label=label)
    return found


def _with_losses(columns: list[Column]) -> list[Column]:
    """A loss in dB is the amplitude, where no other column is."""
    if any(column.role in ("amplitude", "power", "re") for column in columns):
        return columns
    plain = [classify(c.at, LOSS.sub(" ", c.name)) if c.role == "other" else c for c in columns]
    return [replace(p, name=c.name) if p.unit == UNITS["db"] else c for p, c in zip(plain, columns, strict=True)]


def _may_pair(first: Column, second: Column) -> bool:
    """ "Reflection (dB)" goes with "Phase (deg)", but S11 does not go with S21."""
    one, other = (re.sub(r"\D", "", column.stem) for column in (first, second))
    # Only one of the two need name the trace, as in "S11 (dB) at 5 V" and "Phase at 5 V".
    return (
        not (first.stem and second.stem) or one == other or bool(other and first.stem[:1] == "s" and one[2:] == other)
    )


def _are_degrees(phases: list[float]) -> bool:
    """Radians pass 4 pi only where they are unwrapped, and then they move by small steps."""
    is_large = len(phases) > 1 and 4 * math.pi < max(map(abs, phases)) <= 360
    return is_large and median(abs(other - one) for one, other in pairwise(phases)) > 4 * math.pi


def _evident(role: str | None, least: float, most: float) -> str | None:
    if role == "amplitude":
        return "db" if least < 0 else "linear" if 0 < most <= 1.5 else None
    if role == "phase":
        return "deg" if max(-least, most) > 4 * math.pi else None
    return "hz" if least >= 3e8 else None
