"""Which columns of a table hold what was measured."""

import re
import shlex

from risctl.arrays import Floats
from risctl.files.fields import VALUE_ROLES, Fields, Quantity, listed
from risctl.files.headings import Column, renaming

_WIDEST_RANGE_DB = 120


def named_reading(fields: Fields, name: str, is_complex: bool) -> Quantity:
    """A column by its name, or a pair by the name that they share. The response is the pair that a column is in."""
    columns = [column for column in fields.columns if column.name.lower() == name.lower()]
    if len(columns) == 1 and not is_complex and columns[0].role not in ("re", "im", "phase"):
        return Quantity((columns[0],))
    stems = {column.stem for column in columns} or {Column(0, name, label=name).stem}
    found = fields.quantities(column for column in fields.of(*VALUE_ROLES) if column.stem in stems)
    found = [quantity for quantity in found if not columns or set(columns) & set(quantity.columns)]
    if len(found) != 1:
        raise fields.error(
            f"{name!r} names {len(found) or 'no'} readings among {listed(fields.columns, 12)}; "
            "give one's name, or name it with --fields NUMBER=power_db"
        )
    first = found[0].first
    if not found[0].is_pair and (first.role == "phase" or (is_complex and first.role)):
        raise fields.error(
            f"column {first.name!r} is half of a response; name an amplitude and a phase alike, "
            "as S21_db and S21_deg, or give an amplitude alone with --power-db"
        )
    return found[0]


def likely_reading(fields: Fields, free: list[Column]) -> Quantity:
    numeric = [c for c in free if c.role in VALUE_ROLES and (fields.numbers(c) or c.role == "power")]
    levels = [_sure_part(quantity) for quantity in fields.quantities(numeric) if quantity.first.role != "phase"]
    # What never changes is a setting, such as the transmitter's power.
    levels = [q for q in levels if any(map(fields.varies, q.columns)) and not q.stem.startswith("noise")] or levels
    found = (
        [quantity for quantity in levels if quantity.stem == "response"]
        or [q for q in levels if q.is_pair and not q.stem]
        or [q for q in levels if q.first.role == "power" and re.match("(?i)power", q.first.name) and not q.stem]
        or [quantity for quantity in levels if quantity.first.role]
        or [quantity for quantity in levels if not fields.only_rises(quantity.first)]
    )
    if len(found) == 1:
        return found[0]
    if not free:
        raise fields.error("there are patterns but no readings; add a column of them")
    choices = " or ".join(map(_choice, found[:4])) or "--power-db NAME, --response NAME or --fields NUMBER=power_db"
    if len(found) == 2 and not any(quantity.first.role for quantity in found):
        one, other = (quantity.first.at + 1 for quantity in found)
        choices += f"; if they are one response, --fields {one}=re,{other}=im or --fields {one}=db,{other}=deg"
    raise fields.error(f"which of {listed(free, 8)} holds the readings? Pass {choices}")


def _sure_part(quantity: Quantity) -> Quantity:
    """The angle beside a level is often that of a turntable or a beam, so it is a phase only if the names agree."""
    level, *rest = quantity.columns
    if level.role == "re" or not rest:
        return quantity
    is_phase = level.stem or (level.role == "amplitude" and not re.search("(?i)ang|phi", rest[0].name))
    return quantity if level.stem == rest[0].stem and is_phase else Quantity((level,))


def _choice(quantity: Quantity) -> str:
    if not quantity.first.name:
        return renaming([quantity.first], "power_db")
    return f"{'--response' if quantity.is_pair else '--power-db'} {shlex.quote(quantity.first.name)}"


def refuse_an_unclear_level(fields: Fields, column: Column, levels_db: Floats, said_db: bool) -> None:
    """A column that names no unit is in dB, unless its name or its values say otherwise."""
    name = listed([column])
    least = levels_db.min()
    most = levels_db.max()
    if re.search(r"(?i)(?<![a-z])(evm|ber|bler)(?![a-z])", name):
        raise fields.error(f"{name} falls as the signal rises; give a power, or an SNR in dB")
    choices = ["power_linear", "amplitude_linear"]
    if column.role == "amplitude":
        is_unclear = not fields.unit(column).logarithmic and bool(re.search(r"(?i)gain|^(mag|abs)_?2$", name))
        problem = "may be a power or an amplitude"
    else:
        is_bare = not (column.unit or any(fields.units_in_cells(column)))
        is_unlike_db = most < 1 or (not said_db and (most - least > _WIDEST_RANGE_DB or "rms" in name.lower()))
        is_unclear = is_bare and least > 0 and is_unlike_db
        problem = f"runs from {least:g} to {most:g}, which is unlike dB"
        choices.append("power_db")
    if is_unclear:
        advice = ", or ".join(renaming([column], choice) for choice in choices) + ", in place of --power-db" * said_db
        raise fields.error(f"{name} {problem}; pass {advice}")
