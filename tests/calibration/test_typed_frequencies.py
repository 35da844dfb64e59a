"""Frequencies and names as people type them, in options, configs and profiles."""

from pathlib import Path
from xml.etree import ElementTree

import pytest

from risctl import InputError, Surface
from risctl.config.assembly import load_surface
from risctl.config.settings import load_settings
from risctl.files.frequency import parse_frequency

HEAD = 'format = 1\nname = "mine"\nrows = 2\ncolumns = 2\npitch_mm = [20, 20]\n'
TABLE = "[[measured]]\nfrequency_hz = {}\namplitude_db = [0, -6]\nphase_deg = [0, 90]\n"


@pytest.mark.parametrize("text", ["4.1e9", "4.1GHz", "4100 MHz", " 4,1 ghz", "4_100_000_000", "4100000kHz"])
def test_every_spelling_gives_the_same_number(text):
    assert parse_frequency(text) == 4.1e9


@pytest.mark.parametrize("text", ["", "nan", "GHz", "5 dB", "5j", "5,530 MHz", "1e999"])
def test_what_is_no_frequency_is_refused(cli, text):
    assert "5.53GHz" in cli("profile show ideal-1bit --frequency", text, code=2).err


def test_units_work_in_options_profiles_configs_and_python(cli):
    Path("p.toml").write_text(HEAD + TABLE.format('"5 GHz"') + TABLE.format('"6000MHz"'))
    assert cli("profile show p.toml --json --frequency 5.53GHz").json["frequency_hz"] == 5.53e9
    steer = "steer --profile p.toml --tx-m 0,0,0.3 --rx-deg 30,10 --frequency"
    assert cli(steer, "5530 MHz").out == cli(steer, "5.53e9").out
    assert Surface.from_profile("p.toml", "5.53 GHz").boards[0].device.frequency_hz == 5.53e9
    config = Path("c.toml")
    config.write_text(
        'format = 1\n[[boards]]\nname = "a"\ndriver = "sim"\nprofile = "p.toml"\nfrequency_hz = "5.53GHz"\n'
    )
    assert load_surface(config, load_settings(config)).boards[0].device.frequency_hz == 5.53e9


def test_a_carrier_of_a_few_hertz_is_refused_but_a_sweep_may_start_low(cli):
    Path("p.toml").write_text(HEAD + TABLE.format(5.53))
    assert (
        "p.toml: frequency_hz: frequency 5.53 Hz is below the limit of 1 MHz" in cli("profile show p.toml", code=2).err
    )
    with pytest.raises(InputError, match="below the limit of 1 MHz"):
        Surface.from_profile("ideal-1bit", "5.53 Hz")
    Path("p.toml").write_text(HEAD + TABLE.format(9e3) + TABLE.format(6e9))
    assert "at 5 GHz" in cli("profile show p.toml --frequency 5GHz").out


def test_control_characters_stay_out_of_an_svg(cli):
    Path("p.toml").write_text(
        HEAD.replace("mine", r"a\u001bb") + 'labels = ["c\\u0000", "d\\uffff"]\n' + TABLE.format(5e9)
    )
    cli("profile show p.toml --plot hull.svg")
    ElementTree.parse("hull.svg")
    assert "a?b" in Path("hull.svg").read_text()
