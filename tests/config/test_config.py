"""`risctl init` and `risctl check`."""

from pathlib import Path

import pytest

from daemons import OPEN_SOURCE_RIS, write_config
from rig import SIM
from risctl.system import WINDOWS

REAL = OPEN_SOURCE_RIS | {"port": "board"}


def test_init_writes_a_valid_config_and_never_overwrites(cli):
    cli("init")
    assert "driver sim" in cli("check risctl.toml").out
    assert "exists" in cli("init", code=2).err
    cli("init real.toml --port", 'a "quoted" $port')
    output = cli("check real.toml")
    assert "158 updates a second" in output.out and 'a "quoted" $port does not exist' in output.err


def test_init_can_write_a_config_for_readings(cli):
    cli("init --readings")
    assert "delay found by itself" in cli("check risctl.toml").out


@pytest.mark.parametrize("option", ["", "--readings"])
def test_every_commented_key_of_the_template_is_valid(cli, option):
    cli(f"init {option}")
    lines = [
        line.removeprefix("# ") if " = " in line else line for line in Path("risctl.toml").read_text().splitlines()
    ]
    Path("risctl.toml").write_text("\r\n".join(lines), encoding="utf-8-sig")
    assert ("delay found" if option else "256 values each") in cli("check risctl.toml").out


@pytest.mark.parametrize(
    ("boards", "sections", "words"),
    [
        ([], {}, "boards"),
        ([SIM], {"solvr": {}}, "solvr: unknown key; did you mean solver?"),
        ([SIM], {"solver": {"budget": 5}}, "solver.budget: unknown key"),
        ([SIM], {"solver": {"budget_ms": True}}, "solver.budget_ms"),
        ([SIM | {"options": {"stuck": [{"elemnt": 0}]}}], {}, "boards[0].options.stuck[0].elemnt"),
        ([SIM | {"driver": "arduino"}], {}, "installed: framed, generic"),
        ([SIM | {"profile": "gone.toml"}], {}, "gone.toml does not exist"),
        ([SIM | {"group": 2}], {}, 'use "columns"'),
        ([SIM, SIM], {}, "boards[1].name"),
        ([REAL, REAL | {"name": "b", "port": "BOARD" if WINDOWS else "./board"}], {}, "also the port of board 'wall'"),
        ([OPEN_SOURCE_RIS], {}, "boards[0].port: missing"),
        ([REAL | {"rows": 8}], {}, "16 x 16"),
        ([SIM], {"control": {"bind": "tcp://0.0.0.0:5556"}}, "insecure = true"),
        ([SIM], {"control": {"bind": "5556"}}, "tcp://HOST:PORT"),
        ([SIM], {"control": {"secret_key": "a", "allowed_clients": ["b"]}}, "cannot read"),
        ([SIM], {"service": {"park": "all-9"}}, "service.park"),
        ([SIM], {"recording": {"path": "c.toml"}}, "is not a recording"),
    ],
)
def test_a_bad_config_names_the_key(cli, boards, sections, words):
    assert words in cli("check", write_config(Path("c.toml"), boards, **sections), code=2).err


def test_common_slips_are_named(cli):
    assert "never opens board" in cli("check", write_config(Path("c.toml"), [REAL | {"driver": "sim"}])).err
    Path("c.toml").write_text('[boards]\nname = "wall"')
    assert "[[boards]]" in cli("check c.toml", code=2).err


def test_a_missing_config_is_an_error(cli):
    assert "gone.toml" in cli("check gone.toml", code=2).err
    assert "gone.toml" in cli("run gone.toml", code=2).err


def test_the_environment_overrides_a_key_and_a_typo_in_it_is_reported(cli, monkeypatch):
    config = write_config(Path("c.toml"), [SIM], solver={"algorithm": "apq"})
    monkeypatch.setenv("RISCTL_SOLVER__BUDGET_MS", "7.5")
    monkeypatch.setenv("RISCTL_SOLVER_KERNEL", "numpy")
    output = cli("check", config)
    assert "budget of 7.5 ms" in output.out and "apq" in output.out and "RISCTL_SOLVER_KERNEL" in output.err
