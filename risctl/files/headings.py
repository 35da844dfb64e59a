"""What a column's name says: what it is, its unit, and which element, state or trace it belongs to."""

import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from risctl.errors import InputError
from risctl.files.units import SHORT_UNITS, UNITS, Unit

MAX_COLUMNS = 1 << 21

# Earlier roles win, and all of these win over a unit.
_NAMES = {
    "skip": "skip",
    # Not the value itself, or of unknown sign.
    "other": "loss attenuation std stdev error incidence incident azimuth elevation delay",
    "frequency": "freq frequency frequencies frequenz",
    "phase": "phase phases ph pha phs phi ang angle arg argument cang fase",
    "amplitude": "amp ampl amplitud amplitude mag magnitude logmag gain abs modulus beta betrag",
    "power": "power pwr rssi rsrp",
    "voltage": "voltage bias vbias spannung",
    "time": "time timestamp date datetime",
    "re": "re real realteil",
    "im": "im imag imaginary imaginärteil",
}
# These count only if there is no unit: "level (dB)" is no state.
_WEAK_NAMES = {
    "re": "i",
    "im": "q",
    "state": "state code level label bit bits",
    "pattern": "pattern patterns states hex",
    "counter": "index idx row seq unnamed",
}
_LETTERS = {
    "f": "frequency",
    "fc": "frequency",
    "carrier": "frequency",
    "t": "time",
    "i": "re",
    "k": "counter",
    "n": "counter",
    "": "counter",
}
_WORD = re.compile(
    r"dB(?:m|FS|W|[uµμ]V)?(?![a-z])|[kMGT]Hz|m[VW]|(?<![A-Za-z])[uµμnp]W|[A-Z]+(?![a-zä])|[A-Za-z][a-zä]*|[°º]"
)
# Spellings that hide a word, or hold one too many. Each is replaced by what it means.
_RESPELLINGS = (
    (r"(?i)\|([^|]{1,80})\|(?: ?\^ ?2|²)", r"\1 mag^2"),
    (r"(?i)(?<![a-z])(?:abs|mag|magnitude|amplitude)(\(.{1,80}\))?(?: ?\^ ?2|²|[ _]?sq(?:uared)?)", r"\1 power lin"),
    (r"(?i)power lin(?=.*db)|power[ _]gain|si?nr(?=[\W_]*lin)", "power"),
    (r"^20 ?log(?:10)? ?\|([^|]{1,80})\||^dB20(\(.*)", r"dB \1\2"),
    (r"(?i)^(f|freq|frequency)\W+1 ?([kmg]hz)\W*$", r"\1 \2"),
    (r"^dB10(?=\()", "dbten "),
    (r"(?i)((?:amp|mag)[a-z]{0,9})\W{0,3}%[\])]?", r"\1 percent"),
    (r"∠", " phase "),
    (r"(?i)^([hg])(real|imag|re|im)_?(\d+)$", r"\1\3_\2"),
    (r"^X_Value$", "time"),  # LabVIEW's first column.
    (r"^\|([^|]{1,80})\|(?=[\W_]*(?i:db|lin|$))", r"\1 mag "),
    (r"(?i)(?<![a-z])log[ _]mag", "mag"),
    (r"(?i)(?<![a-z])(mag|amp|phase|angle|power|freq)(dbm?|deg|rad|lin|[kmg]?hz)(?![a-z])", r"\1_\2"),
    (r"(?i)(?<![a-z])(real|imag|re|im)([hgs]\d)", r"\1_\2"),
    (r"(?i)[\[(/]\s*(?:[x\u00d7*]\s*)?(?:π|pi)(?:[ *]?rad)?\s*[\])]?$", " pirad"),
)
# "Vbias='5V'", "5 V" and "5.5 GHz" say what a column belongs to, and nothing of what it holds.
_SETTING = re.compile(
    r"[A-Za-z][A-Za-z\d]{0,40} ?= ?(?:'[^']{0,80}'|[^\s,;_()\[]+)|(?<![A-Za-z\d])\d+ ?(?:m?[Vv]|[kMG]Hz)(?![A-Za-z])"
)
_WHOLE_WORDS = {word.lower(): word for word in ("dB", "dBm", "dBFS", "kHz", "MHz", "GHz", "THz")}
_REPEAT = re.compile(r"(rep|repeat|repetition|run|sweep|trial|take|pass)(no|nr|number|id)?")
LOSS = re.compile(r"(?i:loss(?!less|y)|attenuation|dämpfung|verlust)|(?<![A-Za-z])[PRI]L(?![A-Za-z])")
_RANGE = re.compile(r"(.*?)(\d{1,7})\.\.(\d{1,7})(.*)")


@dataclass(frozen=True)
class Column:
    at: int
    name: str
    role: str | None = None
    """A key of the tables above, or None if the name does not say."""
    unit: Unit | None = None
    label: str = ""
    """The name less the words for its role and unit: "h3" of "h3_re", and "ON" of "ON [dB]"."""

    @property
    def stem(self) -> str:
        """The label, for comparing."""
        return re.sub(r"(?<!\d)\.|\.(?!\d)|(?<=[^\W_])-|[^\w.+-]|_", "", self.label.lower())

    @property
    def counts_repeats(self) -> bool:
        return bool(_REPEAT.fullmatch(self.stem))


def classify(at: int, name: str) -> Column:
    spelt = _respelt(name)
    words = _words(_SETTING.sub(" ", spelt))
    unit_word = next((word for word in reversed(words) if word in UNITS), None)
    bracketed = re.search(r"(?i)[\[(/]\s*([sw])\s*[\])]?$", name)
    unit_word = bracketed[1].lower() if bracketed else unit_word
    unit = (UNITS | SHORT_UNITS)[unit_word] if unit_word else None
    role, role_word = _named(words, _NAMES)
    if role is None and (letter := "".join(word for word in words if word != unit_word)) in _LETTERS:
        # A name in another script has no words, and is no counter for that.
        alone = not re.search(r"\d" if words else r"[^\W_]", name) and (
            unit is None or (letter and _LETTERS[letter] == unit.role)
        )
        role, role_word = (_LETTERS[letter], letter) if alone else (None, None)
    if role is None:
        role, role_word = (unit.role, None) if unit else _named(words, _WEAK_NAMES)
    if unit and (role, unit.role) == ("amplitude", "voltage"):
        unit = UNITS["linear"]
    if unit and not _fits(unit, role):
        # In "phase (deg) at V1" the V belongs to the label.
        unit_word = next((word for word in words if word in UNITS and _fits(UNITS[word], role)), None)
        unit = UNITS[unit_word] if unit_word else None
    return Column(at, name, role, unit, _without(spelt, {role_word, unit_word}))


def names_given(fields: str, header: list[str]) -> list[str]:
    """`--fields` as a name for each column: a list of them all, changes as OLD=NEW or NUMBER=NEW, or both."""
    items = [item.strip() for item in fields.split(",")]
    names = [name for item in items for name in _expanded(item)]
    if len(names) == len(header) and not all("=" in item for item in items):
        return names  # A name may hold a setting, as in "S11 V=5".
    names = [name for name in names if "=" not in name] or list(header)
    if len(names) != len(header):
        raise InputError(f"--fields names {len(names)} columns, but there are {len(header)}; name spare ones skip")
    places = {name.lower(): at for at, name in enumerate(names)}
    for old, _, new in (item.rpartition("=") for item in items if "=" in item):
        at = int(old) - 1 if old.isdecimal() and len(old) < 9 else places.get(old.strip().lower(), -1)
        if not 0 <= at < len(header):
            raise InputError(f"--fields: there is no column {old!r:.60}; give its name, or its number from 1")
        names[at] = new.strip()
    return names


def renaming(columns: Iterable[Column], name: str) -> str:
    """The option that gives each of the columns this name."""
    return "--fields " + ",".join(f"{column.at + 1}={name}" for column in columns)


@contextmanager
def advice_keeping(given: str | None) -> Iterator[None]:
    """A second `--fields` replaces the first, so an error's advice must repeat what the user gave."""
    try:
        yield
    except InputError as error:
        if not given:
            raise
        kept = f"--fields {shlex.quote(given)},"
        raise InputError(re.sub(r"--fields (?=(\d+|NUMBER|N)=)", lambda _: kept, str(error))) from None


def _expanded(item: str) -> list[str]:
    """h0..2 stands for h0, h1, h2. Ranges joined by + take turns, as in h0..2_db+h0..2_deg."""
    matches = [match for part in item.split("+") if (match := _RANGE.fullmatch(part))]
    if len(matches) != item.count("+") + 1:
        return [item]
    spans = [range(int(match[2]), int(match[3]) + 1) for match in matches]
    if len({len(span) for span in spans}) > 1 or len(spans[0]) * len(spans) > MAX_COLUMNS:
        raise InputError(f"--fields: the ranges of {item!r:.60} must be of one length, and of at most {MAX_COLUMNS}")
    return [f"{m[1]}{n}{m[4]}" for numbers in zip(*spans, strict=True) for m, n in zip(matches, numbers, strict=True)]


def _fits(unit: Unit, role: str | None) -> bool:
    return unit.role == role or (role in ("amplitude", "power") and unit.role in ("amplitude", "power"))


def _respelt(name: str) -> str:
    for spelling, meaning in _RESPELLINGS:
        name = re.sub(spelling, meaning, name)
    return name


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(_plain_units(name))]


def _plain_units(name: str) -> str:
    """So that "Ghz" and "DBm" are not split at their capitals."""
    return re.sub(r"(?i)(?<![a-z])(db(m|fs)?|[kmgt]hz)(?![a-z])", lambda match: _WHOLE_WORDS[match[0].lower()], name)


def _named(words: list[str], names: dict[str, str]) -> tuple[str | None, str | None]:
    return next(
        ((role, word) for role, spelt in names.items() for word in words if word in spelt.split()), (None, None)
    )


def _without(name: str, words: set[str | None]) -> str:
    pieces = f"{_SETTING.pattern}|{_WORD.pattern}"
    label = re.sub(pieces, lambda match: "" if match[0].lower() in words else match[0], _plain_units(name))
    label = re.sub(r"\[[\s_,/]*\]|\([\s_,/]*\)", "", label)
    label = re.sub(r"([\s_])[\s_]+", r"\1", label).strip(" _/.,:").rstrip("-")
    return label[1:-1] if re.fullmatch(r"\(.*\)", label) else label
