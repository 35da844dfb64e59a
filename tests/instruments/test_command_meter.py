"""A command that stays running, and several meters as one."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from daemons import eventually
from rig import ROOT, SIM, channel
from risctl import CommandMeter, InputError, MeterGroup, RisctlError

START = "import os, sys, time\nprint(os.getpid(), file=open('pids', 'a'), flush=True)\n"


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    """Where init is slow to reap orphans, a group that has ended seems to live for the whole of it."""
    monkeypatch.setattr("risctl.system.processes.GRACE_S", 0.6)


def running(body, **options):
    return CommandMeter([sys.executable, "-S", "-c", START + body], keep_running=True, **options)


def pids():
    return [int(pid) for pid in Path("pids").read_text().split()]


def alive(pid):
    for _ in range(200):
        with suppress(OSError):
            if Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z":
                time.sleep(0.01)
                continue
        return False
    return True


def test_banners_echoes_and_extra_lines_are_never_readings():
    body = """
print("-99\\n1 -99")
last = ""
for n, request in enumerate(map(str.strip, sys.stdin)):
    print(last, -98)
    print(request)
    print("chatter " * 20000, file=sys.stderr)
    print("OO" + request, -n)
    print(request, -97)
    print(-96)
    last = request
"""
    with running(body) as meter:
        assert [meter() for _ in range(20)] == [-n for n in range(20)]
    assert len(pids()) == 1 and not alive(pids()[0])


def test_after_a_timeout_it_is_started_afresh():
    body = """
for request in sys.stdin:
    if os.path.exists("hang"):
        os.remove("hang")
        time.sleep(60)
    print(request.strip(), len(open("pids").readlines()))
"""
    with running(body, timeout_s=0.7) as meter:
        starts = meter()
        Path("hang").touch()
        assert meter() > starts
        assert not any(map(alive, pids()[:-1]))


def test_a_child_that_ignores_signals_is_ended_with_what_it_started(monkeypatch):
    monkeypatch.setattr("risctl.system.processes.GRACE_S", 0.05)
    body = """
import signal
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if child := os.fork():
    print(input(), child)
time.sleep(60)
"""
    with running(body) as meter:
        grandchild = int(meter())
        os.kill(grandchild, 0)
    assert not alive(pids()[0]) and not alive(grandchild)


def test_a_line_without_its_end_counts_only_from_a_command_that_exits_with_0():
    with running("print(input(), -4, end='')") as meter, pytest.raises(RisctlError, match="exited with 0"):
        meter()
    with pytest.raises(RisctlError, match="exited with -9"):
        CommandMeter(["sh", "-c", "printf %s -4; kill -9 $$"])()
    assert CommandMeter(["printf", "%s", "-41.5"])() == -41.5


def table(once_turning=""):
    """A wrapper, whose child needs a moment to stop the motor."""
    Path("table.sh").write_text(f"""
exec >/dev/null 2>&1
trap 'sleep 0.1; echo INT > stopped; exit' INT
trap 'sleep 0.1; echo TERM > stopped; exit' TERM
echo $$ > pids
{once_turning}
for _ in $(seq 100); do sleep 0.05; done
""")
    return ["sh", "-c", "sh table.sh; true"]


def stopped_by():
    assert not alive(pids()[0])
    return Path("stopped").read_text().strip()


def test_a_timeout_ends_what_a_meter_started():
    with pytest.raises(RisctlError, match="raise --meter-timeout"):
        CommandMeter(table(), timeout_s=0.4)()
    assert stopped_by() == "TERM"


def test_a_timeout_ends_what_a_move_started(start):
    client = start(SIM).client
    with pytest.raises(RisctlError, match=r"the move to 30 took over 0\.4 s"):
        client.sweep([[0] * len(channel(5))], lambda: -40.0, positions=[30], move=table(), move_timeout_s=0.4)
    assert stopped_by() == "TERM"


def test_a_command_can_prompt_on_the_terminal_and_gets_ctrl_c_once(stack):
    script = f"""
import os, risctl
os.close(os.open(os.ttyname(0), os.O_RDWR))  # Makes it this session's terminal.
print(risctl.CommandMeter(["sh", "-c", "read level </dev/tty; echo $level"])(), flush=True)
risctl.CommandMeter({table()})()
"""
    keyboard, terminal = os.openpty()
    stack.callback(os.close, keyboard)
    stack.callback(os.close, terminal)
    options = {"stdin": terminal, "stdout": subprocess.PIPE, "start_new_session": True}
    program = stack.enter_context(subprocess.Popen([sys.executable, "-c", script], **options))
    os.write(keyboard, b"-41.5\n")
    assert program.stdout.readline() == b"-41.5\n"
    eventually(lambda: Path("pids").exists() and pids())
    os.write(keyboard, b"\x03")
    assert program.wait() == -signal.SIGINT and stopped_by() == "INT"


def test_a_child_with_its_own_environment_that_ignores_sigterm_is_killed(monkeypatch):
    monkeypatch.setattr("risctl.system.processes.GRACE_S", 0.05)
    with pytest.raises(RisctlError, match="took over"):
        CommandMeter(
            ["sh", "-c", "env -i sh -c 'trap \"\" TERM; echo $$ > pids; exec sleep 60'; true"], timeout_s=0.3
        )()
    eventually(lambda: not alive(pids()[0]))


def test_responses_are_taken_by_their_size_only_if_power_is_asked_for():
    assert CommandMeter(["echo", "6-8j"], kind="power")() == pytest.approx(20)
    assert CommandMeter(["echo", "6-8i, 0+0.1i, 0j"], kind="power")() == pytest.approx([20, -20, -300])
    with pytest.raises(RisctlError, match="from the meter"):
        CommandMeter(["echo", "9.9e37+0j"], kind="power")()
    assert CommandMeter(["echo", "6,-8"], kind="power")().tolist() == [6, -8]
    assert CommandMeter(["echo", "6-8j"])() == 6 - 8j  # Which a run refuses as no power.


def test_a_wrapper_that_dies_takes_its_children_along():
    with pytest.raises(RisctlError, match="exited with -9"):
        CommandMeter(table("kill -9 $PPID"))()
    assert stopped_by() == "TERM"


def test_failures_say_what_to_do():
    for body, timeout_s, words in (
        ("sys.exit('no radio found')", 30, "exited with 1: no radio found"),
        ("print(-41)", 30, "must keep running"),
        ("for _ in sys.stdin: print(-41)", 0.2, "that line, a space and the reading"),
        ("print(input(), 'overflow')", 30, "printed 'overflow'"),
    ):
        with running(body, timeout_s=timeout_s) as meter, pytest.raises(RisctlError, match=words):
            meter()
    with pytest.raises(InputError, match="cannot run"):
        CommandMeter(["./missing"], keep_running=True)()
    with pytest.raises(InputError, match="as a list"):
        CommandMeter("python meter.py")


def test_the_example(cli):
    found = cli("meter --json --keep-running --", sys.executable, ROOT / "examples/running_meter.py").json
    assert found["receivers"][0]["level_db"] == pytest.approx(-39.9, abs=0.2) and not found["warnings"]


def test_a_group_keeps_its_receivers_in_order_and_refuses_unlike_meters():
    def meter(line, **options):
        return CommandMeter(["echo", line], **options)

    band = {"frequencies_hz": [5e9, 6e9]}
    group = MeterGroup([meter("1 2", **band), meter("3 4 5 6", receivers=2, **band)])
    assert group().tolist() == [[1, 2], [3, 4], [5, 6]] and group.frequencies_hz.tolist() == [5e9, 6e9]
    with pytest.raises(InputError, match="one run takes one kind"):
        MeterGroup([lambda: 1j, lambda: -40.0])()
    with pytest.raises(InputError, match="meter 1 gives complex"):
        MeterGroup([meter("1"), meter("1j", kind="complex")])
    with pytest.raises(InputError, match=r"meter 1 2 points from 5 to 6\.1 GHz"):
        MeterGroup([meter("1 2", **band), meter("1 2", frequencies_hz=[5e9, 6.1e9])])
