"""What each emulated instrument understands: short headers, less the number 1 of a channel, trace or marker."""

from typing import NamedTuple


class Dialect(NamedTuple):
    settings: dict[str, str]
    """As a user leaves them: sweeping freely, on another parameter, in a binary format."""
    actions: dict[str, str]
    free: tuple[str, str]
    """The setting and its value under which it sweeps freely."""
    stopped: str = ""


_COMMON = {"*IDN?": "identify", "*CLS": "forget", "*OPC?": "wait", "*ESR?": "status"}
_SCPI = _COMMON | {"SYST:ERR?": "error", "ABOR": "abort"}
_VNA = _SCPI | {"SENS:AVER:CLE": "clear", "SENS:SWE:TIME?": "seconds"}
_NAMED = _VNA | {"CALC:PAR:DEL": "delete", "CALC:DATA? SDATA": "trace"}
_NUMBERED = _VNA | {"TRIG:SING": "trigger", "CALC:PAR:SEL": "nothing", "SENS:FREQ:DATA?": "axis"}
_NUMBERED |= {"DISP:WIND:ACT": "activate"}
_ANALYSER = _SCPI | {"INIT:IMM": "trigger", "SWE:TIME?": "seconds", "CALC:MARK:X?": "marker", "CALC:MARK:Y?": "level"}
_NAMED_SETTINGS = {"FORM": "REAL,32", "CALC:PAR:SEL": '"Trc1"', "SENS:AVER:COUN": "4"}
_NUMBERED_SETTINGS = {"TRIG:SOUR": "INT", "INIT:CONT": "1", "FORM:DATA": "REAL", "CALC:PAR:DEF": "S11"}
_NUMBERED_SETTINGS |= {"TRIG:SCOP": "ALL", "SERV:CHAN:ACT": "1", "TRIG:AVER": "0", "TRIG:POIN": "0"}

DIALECTS = {
    "keysight-pna": Dialect(
        _NAMED_SETTINGS | {"SENS:SWE:MODE": "CONT", "SENS:SWE:TRIG:MODE": "CHAN", "TRIG:SOUR": "IMM", "SENS:AVER": "0"},
        _NAMED | {"CALC:PAR:EXT": "define", "CALC:X?": "axis", "SENS:SWE:MODE SING": "single"},
        ("SENS:SWE:MODE", "CONT"),
        "HOLD",
    ),
    "keysight-ena": Dialect(
        _NUMBERED_SETTINGS | {"SENS:AVER": "0", "SENS:AVER:COUN": "4"},
        _NUMBERED | {"CALC:DATA:SDAT?": "trace"},
        ("TRIG:SOUR", "INT"),
    ),
    "copper-mountain": Dialect(
        _NUMBERED_SETTINGS | {"SENS:AVER:STAT": "0", "SENS:AVER:COUN": "4"},
        _NUMBERED | {"CALC:SEL:DATA:SDAT?": "trace"},
        ("TRIG:SOUR", "INT"),
    ),
    "rs-znb": Dialect(
        _NAMED_SETTINGS | {"INIT:CONT": "1", "SENS:SWE:COUN": "3", "SENS:AVER:STAT": "0"},
        _NAMED | {"CALC:PAR:SDEF": "define", "CALC:DATA:STIM?": "axis", "INIT:IMM": "trigger"},
        ("INIT:CONT", "1"),
    ),
    "librevna": Dialect(
        {"VNA:ACQ:SINGLE": "FALSE", "DEV:CONN": "206039903350", "DEV:MODE": "VNA", "VNA:TRAC:PAUSED": "FALSE"},
        _COMMON | {"VNA:ACQ:SINGLE TRUE": "run once", "VNA:ACQ:RUN": "run", "VNA:TRAC:DATA?": "triples"},
        ("VNA:ACQ:SINGLE", "FALSE"),
        "TRUE",
    ),
    "rs-fsv": Dialect(
        {"INIT:CONT": "1", "UNIT:POW": "DBM", "CALC:MARK:STAT": "0", "DISP:TRAC:MODE": "WRIT"}
        | {"SENS:POW:ACH:BWID:CHAN": "14000", "CALC:MARK:TRAC": "1"},
        _ANALYSER | {"CALC:MARK:FUNC:POW:SEL CPOW": "nothing", "CALC:MARK:FUNC:POW:RES? CPOW": "channel"},
        ("INIT:CONT", "1"),
    ),
    "keysight-x": Dialect(
        {"INIT:CONT": "1", "UNIT:POW": "DBM", "CALC:MARK:MODE": "0", "TRAC:TYPE": "WRIT", "TRAC:UPD": "1"}
        | {"CALC:MARK:TRAC": "1"},
        _ANALYSER,
        ("INIT:CONT", "1"),
    ),
}
