"""Every preset against an emulated instrument on a real socket, through PyVISA."""

import os
import select
import socket
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from pyvisa.constants import ResourceAttribute

from daemons import eventually
from rig import ROOT, SIM, channel
from risctl import InputError, RisctlError, VisaMeter
from risctl.emulation.dialects import DIALECTS
from risctl.emulation.instrument import Instrument
from risctl.instruments.preset import shipped_presets
from risctl.instruments.scpi import Scpi, resource_name

AXIS = np.linspace(5.4e9, 5.6e9, 9)
PRESETS = list(shipped_presets())
AVERAGING = {"keysight-pna": "SENS:AVER", "keysight-ena": "SENS:AVER", "rs-znb": "SENS:AVER:STAT"}


class Bench:
    def __init__(self, stack, name):
        self.name, self.level = name, 1
        self.instrument = stack.enter_context(Instrument(name, lambda f: self.level * np.exp(1j * f / 1e8), AXIS))

    def meter(self, **options):
        return VisaMeter(self.name, self.instrument.address, **options)

    def reads(self, meter, level):
        """Whether the reading is of this level alone."""
        self.level = level
        wanted = 20 * np.log10(level) if meter.kind == "power" else level * np.exp(1j * AXIS[None] / 1e8)
        return meter() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("name", PRESETS)
def test_each_reading_is_of_a_new_sweep_and_the_panel_is_given_back(stack, name):
    bench = Bench(stack, name)
    before = dict(bench.instrument.settings), dict(bench.instrument.traces)
    with bench.meter() as meter:
        assert [bench.reads(meter, level) for level in (3, 2, 5)] == [True] * 3
        assert name in meter.identity
        assert meter.frequencies_hz.tolist() == (AXIS if meter.kind == "complex" else AXIS[4:5]).tolist()
    assert (bench.instrument.settings, bench.instrument.traces) == before


@pytest.mark.parametrize("name", ["keysight-pna", "copper-mountain", "librevna", "rs-fsv"])  # Each way to trigger.
def test_a_late_answer_and_a_restart_never_give_an_old_trace(stack, name):
    bench = Bench(stack, name)
    with bench.meter(timeout_s=0.25) as meter:
        bench.instrument.late_s = 0.35
        assert bench.reads(meter, 2) and bench.reads(meter, 3)
        bench.instrument.restart()
        assert bench.reads(meter, 4) and bench.reads(meter, 5)


@pytest.mark.parametrize("name", [*AVERAGING, "copper-mountain"])
def test_averaging_is_cleared_and_filled_for_each_pattern(stack, name):
    bench = Bench(stack, name)
    with bench.meter() as meter:
        assert bench.reads(meter, 2)
        bench.instrument.settings[AVERAGING.get(name, "SENS:AVER:STAT")] = "1"
        sweeps = bench.instrument.sweeps
        assert bench.reads(meter, 7) and bench.instrument.sweeps == sweeps + 4


@pytest.mark.parametrize(("name", "setting"), [("rs-fsv", "DISP:TRAC:MODE"), ("keysight-x", "TRAC:TYPE")])
def test_max_hold_is_refused_at_the_start_and_later(stack, name, setting):
    bench = Bench(stack, name)
    with bench.meter() as meter:
        bench.instrument.settings[setting] = "MAXH"
        with pytest.raises(InputError, match="Clear Write"):
            meter()
    with pytest.raises(InputError, match="MAXH"):
        bench.meter()
    assert bench.instrument.settings["INIT:CONT"] == "1"


def slow_librevna(stack):
    """Two points of 60 ms each. It measures the level that is put in the list."""
    level = [1]
    return stack.enter_context(Instrument("librevna", lambda f: 0j * f + level[0], AXIS[:2], 0.12)), level


def test_a_slow_librevna_gives_new_sweeps_and_is_left_running(stack):
    vna, level = slow_librevna(stack)
    with VisaMeter("librevna", vna.address) as meter:
        for level[0] in (2, 3):
            assert meter().tolist() == [level * 2]
        time.sleep(0.07)  # It stops one point after its sweep.
    assert not vna.stopped and vna.settings["VNA:ACQ:SINGLE"] == "FALSE"


def test_a_copy_of_the_released_librevna_preset_is_made_safe(stack):
    vna, level = slow_librevna(stack)
    with pytest.warns(UserWarning, match="previous pattern's sweep.*write trigger"):
        meter = VisaMeter(ROOT / "tests/released/bc8738a/librevna-preset.toml", vna.address)
    with meter:
        for level[0] in (2, 3, 4):
            assert meter().tolist() == [level * 2]
        time.sleep(0.07)
        vna.settings["VNA:TRAC:PAUSED"] = "TRUE"
        with pytest.raises(InputError, match="resume that trace"):
            meter()
    assert not vna.stopped


@pytest.mark.parametrize(("setting", "value"), [("VNA:TRAC:PAUSED", "TRUE"), ("DEV:MODE", "GEN")])
def test_a_librevna_that_would_not_renew_the_trace_is_refused(stack, setting, value):
    bench = Bench(stack, "librevna")
    with bench.meter() as meter, pytest.raises(InputError, match=f"with {value}"):
        bench.instrument.settings[setting] = value
        meter()
        meter()


@pytest.mark.parametrize(
    ("name", "panel"),
    [
        *(
            (name, panel)
            for name in ("keysight-ena", "copper-mountain")
            for panel in ({"TRIG:SCOP": "ACT", "SERV:CHAN:ACT": "2"}, {"TRIG:POIN": "1"})
        ),
        ("keysight-pna", {"SENS:SWE:TRIG:MODE": "POIN"}),
        ("rs-fsv", {"CALC:MARK:TRAC": "2"}),
        ("keysight-x", {"CALC:MARK:TRAC": "2"}),
    ],
)
def test_no_panel_setting_gives_an_old_trace_at_the_start_or_later(stack, name, panel):
    bench = Bench(stack, name)
    bench.instrument.settings |= panel
    with bench.meter() as meter:
        assert bench.reads(meter, 5) and bench.reads(meter, 3)
        bench.instrument.settings |= panel
        assert bench.reads(meter, 2)
    assert all(bench.instrument.settings[key] == panel[key] for key in panel.keys() - {"SERV:CHAN:ACT"})


@pytest.mark.parametrize("name", ["keysight-ena", "copper-mountain"])
def test_the_averaging_trigger_does_not_square_the_sweeps(stack, name):
    bench = Bench(stack, name)
    bench.instrument.settings |= {AVERAGING.get(name, "SENS:AVER:STAT"): "1", "TRIG:AVER": "1"}
    with bench.meter() as meter:
        sweeps = bench.instrument.sweeps
        assert bench.reads(meter, 7) and bench.instrument.sweeps == sweeps + 4
    assert bench.instrument.settings["TRIG:AVER"] == "1"


def test_a_model_may_lack_only_the_optional_settings(stack):
    bench = Bench(stack, "keysight-ena")
    del bench.instrument.settings["TRIG:POIN"]
    with bench.meter(timeout_s=0.25) as meter:
        assert bench.reads(meter, 2)
    del bench.instrument.settings["INIT:CONT"]
    with pytest.raises(RisctlError, match="INIT1:CONT"):
        bench.meter(timeout_s=0.25)


def test_a_signal_at_the_end_of_opening_gives_the_panel_back(stack):
    class Interrupted(VisaMeter):
        def __setattr__(self, name, value):
            if name == "frequencies_hz":
                raise KeyboardInterrupt
            super().__setattr__(name, value)

    vna = Bench(stack, "rs-znb").instrument
    with pytest.raises(KeyboardInterrupt):
        Interrupted("rs-znb", vna.address)
    assert vna.settings["INIT:CONT"] == "1"


@pytest.mark.parametrize("waits_for_the_end", [True, False])  # VISA libraries may be set either way.
def test_an_answer_without_its_end_is_no_answer(stack, waits_for_the_end):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    line = Scpi(resource_name("127.0.0.1", server.getsockname()[1]), "SYST:ERR?", timeout_s=0.1)
    line.connect()
    line._session.set_visa_attribute(ResourceAttribute.suppress_end_enabled, waits_for_the_end)
    stack.enter_context(server.accept()[0]).sendall(b"-4")
    with pytest.raises(RisctlError, match=r"in time|cut short"):
        line.send("CALC:MARK:Y?")


def test_other_frequencies_are_an_error(stack):
    bench = Bench(stack, "rs-znb")
    with bench.meter(timeout_s=0.3) as meter:
        bench.instrument.frequencies_hz = AXIS + 1e6
        with pytest.raises(RisctlError, match="have changed"):
            meter()


@pytest.mark.parametrize("name", ["rs-znb", "rs-fsv", "keysight-x"])
def test_an_instrument_set_to_sweep_freely_is_stopped_again(stack, name):
    bench = Bench(stack, name)
    with bench.meter() as meter:
        assert bench.reads(meter, 2)
        bench.instrument.settings.update([DIALECTS[name].free])
        assert bench.reads(meter, 3)


@pytest.mark.parametrize(
    ("name", "setting", "value"), [("rs-znb", "CALC:PAR:SEL", "'Trc1'"), ("keysight-ena", "CALC:PAR:DEF", "S11")]
)
def test_another_trace_chosen_at_the_front_panel_is_not_read(stack, name, setting, value):
    bench = Bench(stack, name)
    with bench.meter() as meter:
        bench.instrument.settings[setting] = value
        assert bench.reads(meter, 2)


@pytest.mark.parametrize("name", ["keysight-pna", "keysight-ena", "librevna"])
def test_several_parameters_are_several_receivers(stack, name):
    bench = Bench(stack, name)
    with bench.meter(parameter=["S31", "S21"]) as meter:
        assert np.abs(meter()) == pytest.approx(np.outer([0.1, 1], np.ones(9)), rel=1e-5)
    assert list(bench.instrument.traces) == ["Trc1"]


def test_a_run_that_was_killed_does_not_stop_the_next(stack):
    bench = Bench(stack, "keysight-pna")
    killed = bench.meter()
    with bench.meter() as meter:
        assert bench.reads(meter, 2)
    killed.close()


def test_a_command_left_on_an_old_connection_does_not_undo_the_settings_given_back(stack):
    """Ctrl-C leaves one there, and the settings go back over a new connection."""
    vna = Bench(stack, "rs-znb").instrument
    host, port = vna.address.split(":")
    old = stack.enter_context(socket.create_connection((host, port), 10))
    vna.late_s = 0.1
    old.sendall(b"*IDN?\n")
    eventually(lambda: not vna.late_s)
    old.sendall(b"INIT:CONT OFF;*OPC?\n")
    new = stack.enter_context(socket.create_connection((host, port), 10))
    new.sendall(b"INIT:CONT ON;*OPC?\n")
    with old.makefile() as old_answers:
        assert "risctl" in old_answers.readline() and old_answers.readline() == "1\n"
    assert new.recv(2) == b"1\n"
    assert vna.settings["INIT:CONT"] == "1"


def test_a_band_keeps_its_points_and_one_frequency_is_one_number(stack):
    bench = Bench(stack, "keysight-ena")
    with bench.meter(band_hz=(5.45e9, 5.5e9)) as meter:
        assert meter.frequencies_hz.tolist() == AXIS[2:5].tolist() and meter().shape == (1, 3)
    with bench.meter(band_hz=(5.53e9, 5.53e9)) as meter:
        assert meter() == pytest.approx(np.exp(55.25j))
    with pytest.raises(InputError, match=r"5\.4 to 5\.6 GHz"):
        bench.meter(band_hz=(2.4e9, 2.4e9))
    assert bench.instrument.settings["TRIG:SOUR"] == "INT"


def test_a_labs_own_preset_and_its_mistakes(stack):
    bench, good = Bench(stack, "rs-fsv"), shipped_presets()["rs-fsv"].read_text()
    for old, new, words in (
        ('"ON"', '"OFF"', "no valid reading"),
        ("values =", 'setup = ["FREQ:SPAM 1e6"]\nvalues =', "Undefined header.* after FREQ:SPAM"),
        (";*OPC?", "", "must wait"),
        ("trigger =", "setup =", "nothing starts a measurement"),
        ("format = 1", "format = 2", "upgrade"),
        ("read =", "reed =", "did you mean read"),
    ):
        Path("own.toml").write_text(good.replace(old, new))
        with pytest.raises(RisctlError, match=words), VisaMeter("own.toml", bench.instrument.address) as meter:
            meter()
        assert bench.instrument.settings["INIT:CONT"] == "1"


def test_the_example_preset_reads_a_channels_power(stack):
    bench = Bench(stack, "rs-fsv")
    bench.instrument.frequencies_hz = np.linspace(5.49e9, 5.57e9, 9)  # Three of its tones lie in the channel.
    with VisaMeter(ROOT / "examples/channel_power.toml", bench.instrument.address) as meter:
        bench.level = 10
        assert meter() == pytest.approx(10 * np.log10(300))
    assert bench.instrument.settings["SENS:POW:ACH:BWID:CHAN"] == "14000"


def test_an_instrument_that_hangs_up_is_not_waited_for(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    line = Scpi(resource_name("127.0.0.1", server.getsockname()[1]), "SYST:ERR?", timeout_s=2)
    line.connect()
    stack.enter_context(server.accept()[0]).shutdown(socket.SHUT_WR)
    with pytest.raises(RisctlError, match="closed the connection"):
        line.send("*IDN?")


def test_bad_addresses_and_parameters_are_named(stack):
    closed = stack.enter_context(socket.socket())
    closed.bind(("127.0.0.1", 0))
    for preset, address, options, words in (
        ("rs-znb", f"127.0.0.1:{closed.getsockname()[1]}", {}, "check the address"),
        ("rs-znb", "my vna", {}, "is no address"),
        ("rs-znb", "NOSUCH::1", {}, "no VISA resource"),
        ("rs-znb", Bench(stack, "keysight-pna").instrument.address, {"timeout_s": 0.25}, "is risctl,emulated keys"),
        ("znb", "127.0.0.1:1", {}, "none of copper-mountain"),
        ("rs-znb", "127.0.0.1:1", {"parameter": "S21';*RST"}, "such as S21"),
    ):
        with pytest.raises(RisctlError, match=words):
            VisaMeter(preset, address, **options)


def test_a_sounding_takes_its_kind_from_the_instrument(start, stack):
    client, h = start(SIM).client, channel(5)
    vna = stack.enter_context(Instrument("keysight-ena", lambda f: np.full(len(f), client.simulate(2, h)), AXIS[:1], 0))
    with VisaMeter("keysight-ena", vna.address) as meter:
        assert client.sound(meter).states.tolist() == client.surface().solve(2, h).states.tolist()


def serial_line(stack, instrument):
    """A pty that stays wired to the instrument, so that a late answer outlives the port's closing."""
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    link = stack.enter_context(socket.create_connection(("127.0.0.1", int(instrument.address.partition(":")[2]))))
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    done = threading.Event()

    def relay():
        while not done.is_set():
            for source in select.select([ours, link.fileno()], [], [], 0.02)[0]:
                os.write(link.fileno() if source == ours else ours, os.read(source, 4096))

    (thread := threading.Thread(target=relay)).start()
    stack.callback(lambda: (done.set(), thread.join(), os.close(ours), os.close(theirs)))
    return f"ASRL{os.ttyname(theirs)}::INSTR", theirs


def test_a_serial_instrument_is_read_and_its_late_answer_is_dropped(stack):
    import termios

    bench = Bench(stack, "rs-fsv")
    resource, port = serial_line(stack, bench.instrument)
    Path("fast.toml").write_text("baud = 115200\n" + shipped_presets()["rs-fsv"].read_text())
    with VisaMeter("fast.toml", resource, timeout_s=0.4) as meter:
        assert bench.reads(meter, 2) and termios.tcgetattr(port)[4] == termios.B115200
        bench.instrument.late_s = 0.55
        assert bench.reads(meter, 3) and bench.reads(meter, 4)


@pytest.mark.parametrize(("resource", "need"), [("USB::1::2::3::INSTR", "pyusb"), ("GPIB::7::INSTR", "gpib-ctypes")])
def test_a_bus_with_no_library_says_what_to_install(monkeypatch, resource, need):
    def lacking(*arguments, **options):
        raise ValueError("Please install a library to use this resource type")

    monkeypatch.setattr("pyvisa.ResourceManager.open_resource", lacking)
    with pytest.raises(RisctlError, match=f"pip install {need}"):
        VisaMeter("rs-fsv", resource)


def test_a_librevna_in_zero_span_gives_one_reading(stack):
    with Instrument("librevna", lambda times: np.full(len(times), 0.01 + 0j), np.arange(5) * 1e-3) as vna:
        meter = stack.enter_context(VisaMeter("librevna", vna.address))
        vna.frequencies_hz = np.arange(5) * 1.1e-3
        assert (meter(), meter.frequencies_hz) == (pytest.approx(0.01), None)
        vna.frequencies_hz = AXIS[:5]
        with pytest.raises(RisctlError, match="have changed"):
            meter()
        meter.close()


def test_a_librevna_before_1_6_is_named(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def answer():
        with server.accept()[0] as link:
            link.recv(100)
            link.sendall(b"ERROR\nLibreVNA-GUI\n")  # It does not know *CLS.

    threading.Thread(target=answer, daemon=True).start()
    with pytest.raises(InputError, match=r"version 1\.6 or later"):
        VisaMeter("librevna", f"127.0.0.1:{server.getsockname()[1]}")
