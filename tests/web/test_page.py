"""The page in headless Chromium, with a real server, daemon and emulated boards. SHOTS names a folder for pictures."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pytest

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually
from objectives import band, link
from rig import SIM, channel
from risctl import Publisher, steer
from risctl.surfaces.patterns import to_hex

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=15_000)
MARKUP = "<img src=x onerror=alert(1)>"
COLOUR_AT = """([board, x, y]) => {
    const canvas = document.querySelectorAll("#boards canvas")[board];
    return [...canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data];
}"""
SHOW_JUST_BEFORE_THE_NEXT_CLICK = """() => {
    addEventListener("pointerdown", () => document.getElementById("show").click(), { capture: true, once: true });
}"""
EDIT_TWICE_AND_SAVE_AT_ONCE = """() => {
    const canvas = document.querySelectorAll("#boards canvas")[1];
    const keys = ["ArrowRight", "1", "ArrowRight", "1"];
    for (const key of keys) canvas.dispatchEvent(new KeyboardEvent("keydown", { key }));
    document.getElementById("save").click();
}"""
SHOW_NO_PATTERN_AND_SAVE_AT_ONCE = """() => {
    document.getElementById("names").append(new Option("nonsense", "nonsense", false, true));
    for (const id of ["show", "save"]) document.getElementById(id).click();
}"""
TYPE_AND_STEER_AT_ONCE = """async () => {
    const [azimuth, elevation] = document.getElementById("transmitter").elements;
    azimuth.value = "-20";
    azimuth.dispatchEvent(new Event("change", { bubbles: true }));
    document.getElementById("steer").requestSubmit();
    elevation.value = "1.0";
    await new Promise((done) => setTimeout(done, 50));
    return elevation.value;
}"""
STUCK_ON = """
format = 1
name = "stuck"
stuck = [{element = 0, state = 1}]
rows = 2
columns = 3
measured = [{amplitude_db = [0, 0], phase_deg = [0, 180]}]
"""
SIXTEEN_STATES = f"""
format = 2
name = "fine"
stuck = [{{element = 0}}]
rows = 64
columns = 64
measured = [{{amplitude_db = {[0] * 16}, phase_deg = {[22.5 * state for state in range(16)]}}}]
"""
# Chromium would otherwise draw its own toolbar in a further process for each window, though nobody sees it.
FLAGS = ["--disable-gpu", "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,WebUIReloadButton"]
DARK, LIGHT = [0, 34, 78, 255], [254, 232, 56, 255]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")) and not os.environ.get("CI"):
        pytest.skip("needs chromium")
    with (
        playwright.sync_playwright() as driver,
        driver.chromium.launch(executable_path=chromium, args=FLAGS) as browser,
    ):
        yield browser


@pytest.fixture
def browse(browser, stack, spawn):
    """Gives a function that opens a page for a daemon. It fails the test on any error or outside request."""
    troubles = []

    def browse(endpoint, width=1360, fragment="", patient=False):
        words = ["--endpoint", endpoint, "--bind", "127.0.0.1:0", *["--timeout", "10"] * patient]
        server = spawn("-m", "risctl", "web", *words, stdout=subprocess.PIPE)
        page = stack.enter_context(browser.new_context(viewport={"width": width, "height": 800})).new_page()
        address = server.stdout.readline().strip()
        page.on("pageerror", troubles.append)
        page.on("dialog", troubles.append)
        page.on("request", lambda request: request.url.startswith((address, "blob:")) or troubles.append(request.url))
        page.goto(address + fragment)
        return page, server

    yield browse
    assert troubles == []


def shoot(page, name):
    if folder := os.environ.get("SHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def point(page, row, column, board=0):
    box = page.locator("#boards canvas").nth(board).bounding_box()
    return box["x"] + box["width"] * (column + 0.5) / 16, box["y"] + box["height"] * (row + 0.5) / 16


def colour(page, row, column):
    return page.evaluate(COLOUR_AT, [0, (column + 0.1) / 16, (row + 0.1) / 16])


def answer_is(page, text):
    expect(page.locator("#answer")).to_have_text(text)


def take(page):
    page.get_by_role("button", name="Take control").click()
    expect(page.locator("#holder")).to_contain_text("You have the surface")


def test_edits_reach_the_outputs_of_a_turned_board_and_show_only_once_confirmed(start, emulate, browse):
    board = emulate()
    daemon = start(OPEN_SOURCE_RIS | {"port": board.port, "rotate": 180})
    surface, found = daemon.client.surface(), [0] * 255 + [1]
    daemon.client.push(found)
    page, server = browse(daemon.ready["control"], patient=True)

    def outputs(states):
        eventually(lambda: page.wait_for_timeout(20) or board.codes[::-1].tolist() == np.ravel(states).tolist())

    expect(page.locator("#verdicts")).to_have_text("wall: confirmed")
    page.mouse.click(*point(page, 1, 2))
    expect(page.locator("#cursor")).to_contain_text("Take control to change it")
    take(page)
    wanted = np.reshape(found, (16, 16))
    board.fault("delay", 0.7)
    page.mouse.click(*point(page, 1, 3))
    shown = colour(page, 1, 3)
    assert shown != DARK
    if shown == LIGHT:  # A busy machine may get here after the delay.
        assert daemon.board()["states"][16 + 3] == 1
    shoot(page, "unconfirmed")
    wanted[1, 3] = 1
    outputs(wanted)
    eventually(lambda: colour(page, 1, 3) == LIGHT)

    page.mouse.move(*point(page, 5, 2))
    page.mouse.down()
    page.mouse.move(*point(page, 5, 9))
    page.mouse.up()
    for key in ("ArrowDown", "ArrowLeft", "Space"):
        page.keyboard.press(key)
    wanted[5, 2:10] = wanted[6, 8] = 1
    outputs(wanted)
    eventually(lambda: colour(page, 5, 2) == LIGHT)
    with page.expect_download() as download:
        page.get_by_role("button", name="Save").click()
    download.value.save_as("saved.txt")

    page.select_option("#names", "left-half")
    page.evaluate(SHOW_JUST_BEFORE_THE_NEXT_CLICK)
    page.mouse.click(*point(page, 0, 12))  # It waits its turn, and must not bring the old pattern back.
    outputs(np.tile(np.arange(16) < 8, 16) | (np.arange(256) == 12))
    page.set_input_files("#file", "saved.txt")
    outputs(wanted)
    page.set_input_files("#file", {"name": f"{MARKUP}.csv", "mimeType": "text/csv", "buffer": b"1,2\n"})
    expect(page.locator("#answer")).to_contain_text(f"Not done: {MARKUP}.csv")

    page.fill("#transmitter [name=distance_m]", "0.3")
    page.keyboard.press("Tab")
    box = page.locator("#beam").bounding_box()
    page.mouse.click(box["x"] + 52 + (box["width"] - 66) * 120 / 180, box["y"] + 8 + (box["height"] - 42) * 75 / 180)
    expect(page.locator("#answer")).to_contain_text("A beam to")
    aim = [float(page.input_value(f"#steer [name={name}_deg]")) for name in ("azimuth", "elevation")]
    assert aim == pytest.approx([30, 15], abs=1)
    outputs(steer(surface, tx_m=(0, 0, 0.3), rx_deg=aim).states)
    expect(page.locator("#beam-now")).to_have_text(re.compile(r"peak at (29|30|31)\S*, (14|15|16)"))
    shoot(page, "steered")
    assert "llvmlite" not in Path(f"/proc/{server.pid}/maps").read_text()  # Loading numba takes seconds.
    page.reload()
    expect(page.locator("#transmitter [name=distance_m]")).to_have_value("0.3")
    eventually(lambda: not daemon.client.status()["lease"])
    take(page)
    page.get_by_role("button", name="Show").click()
    outputs([0] * 256)

    page.close()
    eventually(lambda: board.codes[::-1].tolist() == found and not daemon.client.status()["lease"])


def test_requests_keep_their_order_and_carry_what_they_need_and_a_found_pattern_returns(
    start, emulate, browse, cli, tmp_path
):
    left, right, control = emulate(), emulate(), {"bind": f"ipc://{tmp_path}/control"}
    found = np.zeros((2, 16, 16), dtype=np.uint8)
    found[:, 15, :5] = 1
    left.firmware.codes, right.firmware.codes = found[0].ravel().copy(), found[1].ravel()[::-1].copy()
    boards = [
        OPEN_SOURCE_RIS | {"name": "left", "port": left.port, "position_mm": [-160, 0, 0]},
        OPEN_SOURCE_RIS | {"name": "right", "port": right.port, "position_mm": [160, 0, 0], "rotate": 180},
    ]
    daemon = start(*boards, control=control)
    surface, wanted = daemon.client.surface(), found.copy()
    page, _ = browse(control["bind"])
    answer, cursor = page.locator("#answer"), page.locator("#cursor")

    def outputs():
        return [*left.codes.tolist(), *right.codes[::-1].tolist()]

    page.fill("#user", "Ada")
    take(page)
    expect(page.locator("#no-restore")).to_be_hidden()
    assert "by Ada in a browser at 127.0.0.1 (since 2" in cli(f"status {daemon.option}").out
    assert "Ada in a browser at 127.0.0.1 holds the surface (since" in cli(f"push all-off {daemon.option}", code=1).err

    left.fault("delay", 0.3)
    page.mouse.move(*point(page, 2, 12))
    page.mouse.down()
    page.mouse.move(*point(page, 8, 2, board=1), steps=1)
    page.mouse.up()
    with page.expect_download() as download:
        page.evaluate(EDIT_TWICE_AND_SAVE_AT_ONCE)
    expect(page.locator("#verdicts li")).to_have_text(["left: confirmed", "right: confirmed"])
    painted = np.reshape(outputs(), found.shape) - found
    assert painted[0, 2, 12] == painted[1, 8, 2] == 1 and painted[0, :, 15].sum() <= 2 and painted.sum() <= 16
    assert painted[1, 0, 1:3].all()
    assert Path(download.value.path()).read_text().strip() == to_hex(np.array(outputs()), surface)

    wanted[1, 0, 0] = 1
    lines = [to_hex(states.ravel(), surface) for states in (found, wanted)]
    Path("book.txt").write_text(f"{lines[0]}\n# {lines[1]}\n{lines[1]}\n")
    page.fill("#number", "1")
    page.set_input_files("#file", "book.txt")
    expect(answer).to_contain_text(re.compile("number 1 of its 2 patterns: confirmed.*Warning: book.txt: left out"))
    assert outputs() == wanted.ravel().tolist()
    page.evaluate(SHOW_NO_PATTERN_AND_SAVE_AT_ONCE)
    answer_is(page, "Not done: no pattern is named 'nonsense'. What you asked for after it was dropped.")

    page.fill("#steer [name=azimuth_deg]", "30")
    page.fill("#steer [name=elevation_deg]", "10")
    page.get_by_role("button", name="Steer").click()
    expect(page.locator("#beam-note")).to_contain_text(re.compile("target at 30°, 10°.*mirror lobe at -(29|30)"))
    expect(page.locator("#beam-now")).to_contain_text(re.compile("peak at (29|30)"))
    shoot(page, "mirror")
    assert page.evaluate(TYPE_AND_STEER_AT_ONCE) == "1.0"
    expect(answer).to_contain_text("from -20,0 deg: confirmed")
    assert outputs() == steer(surface, tx_deg=(-20, 0), rx_deg=(30, 10)).states.tolist()

    left.fault("delay", 0.3)
    for column in (1, 2):
        page.mouse.click(*point(page, 0, column))
    page.dblclick("#control", delay=20)
    answer_is(page, "You gave the surface back.")
    page.locator("#control").dispatch_event("click", {"detail": 2})  # A second click that comes after the answer.
    assert page.inner_text("#answer") == "You gave the surface back."
    eventually(lambda: outputs() == found.ravel().tolist())
    expect(page.locator("#beam-note")).not_to_contain_text("target")

    daemon.process.kill()
    Path("fine.toml").write_text(SIXTEEN_STATES)
    daemon = start({"name": "fine", "driver": "sim", "profile": "fine.toml", "rotate": 180}, control=control)
    expect(page.locator("#keys")).to_contain_text("dead")
    expect(page.locator("#no-restore")).to_be_visible()
    take(page)
    page.locator("#boards canvas").press("ArrowLeft")
    page.keyboard.press("ArrowUp")
    expect(cursor).to_have_text("Row 63, column 63 is dead.")
    page.keyboard.press("ArrowUp")
    page.keyboard.press("ArrowLeft")
    page.keyboard.type("15")
    expect(cursor).to_have_text("Row 62, column 62 is in state 15.")
    assert page.evaluate(COLOUR_AT, [0, 62.3 / 64, 62.3 / 64]) == LIGHT  # The cursor leaves it in view.
    shoot(page, "fine")
    page.get_by_role("button", name="Give it back").click()
    expect(answer).to_contain_text("could not be restored")


def test_an_unplugged_board_a_lost_lease_and_a_dead_daemon_are_shown_and_the_page_recovers(
    start, emulate, browse, tmp_path
):
    board, control = emulate(), {"bind": f"ipc://{tmp_path}/control"}
    profile = tmp_path / "stuck.toml"
    profile.write_text(STUCK_ON)
    boards = [OPEN_SOURCE_RIS | {"port": board.port, "name": MARKUP}, SIM | {"profile": str(profile)}]
    page, server = browse(control["bind"], width=360, fragment="#tx=-30,0")
    expect(page.get_by_role("alert")).to_contain_text("The daemon is gone")
    daemon = start(*boards, control=control)
    daemon.send(channel(262))
    captions = page.locator("#verdicts li")
    expect(captions).to_have_text([f"{MARKUP}: confirmed", "wall (simulated): confirmed"])
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    first, second = (canvas.bounding_box() for canvas in page.locator("#boards canvas").all())
    assert first["x"] + first["width"] < second["x"] and second["width"] < first["width"] / 4
    take(page)
    daemon.client.resume()
    with daemon.client.held():
        answer_is(page, "You no longer have the surface.")
        expect(page.locator("#holder")).to_contain_text("Held by a script since")

    take(page)
    page.get_by_role("button", name="Show").click()
    answer_is(page, "all-off: confirmed.")
    assert [page.evaluate(COLOUR_AT, [1, x, 0.05]) for x in (1 / 6, 1 / 2)] == [LIGHT, DARK]
    page.locator("#boards canvas").first.press("1")
    answer_is(page, "Your change: confirmed.")
    board.fault("unplug", 600)
    expect(captions).to_have_text([f"{MARKUP}: unknown, link down", "wall (simulated): confirmed"])
    assert page.inner_text("#answer") == ""
    assert not [cell for cell in range(16) if colour(page, cell, cell) in (DARK, LIGHT)]
    expect(page.locator("#problems")).to_contain_text(f"Board {MARKUP}: ")
    shoot(page, "unplugged")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("1")
    board.fault("unplug", 0)
    expect(captions.first).to_have_text(f"{MARKUP}: confirmed")
    eventually(lambda: board.codes[:3].tolist() == [1, 1, 0])
    page.get_by_role("button", name="Give it back").click()
    answer_is(page, "You gave the surface back.")

    daemon.process.kill()
    expect(page.get_by_role("alert")).to_contain_text("The daemon is gone")
    expect(captions).to_have_text([f"{MARKUP}: unknown", "wall: unknown"])
    shoot(page, "gone")
    daemon = start(OPEN_SOURCE_RIS | {"driver": "sim"}, control=control, objective={"nulls": [1]})
    daemon.client.apply(*link(256, 2, 16, 3, 0), frequencies_hz=band(16))
    expect(captions).to_have_text(["wall (simulated): confirmed"])
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.locator("#band")).to_be_visible()
    daemon.config.write_text(daemon.config.read_text().replace("5530000000.0", "5.6e9"))
    daemon.client.reload()
    expect(page.locator("#profiles")).to_have_text("opensourceris at 5.6 GHz")
    shoot(page, "band")

    take(page)
    page.get_by_role("button", name="Steer").click()  # From the transmitter given before there was a daemon.
    expect(page.locator("#answer")).to_contain_text("A beam to")
    expect(page.locator("#boards")).not_to_be_in_viewport()
    for always_seen in ("#answer", "#control"):
        expect(page.locator(always_seen)).to_be_in_viewport()
    focus = steer(daemon.client.surface(), tx_deg=(-30, 0), rx_deg=(0, 0))
    assert daemon.client.status()["boards"][0]["states"] == focus.states.tolist()

    page.evaluate("{ const now = performance.now.bind(performance); performance.now = () => now() + 4000; }")
    answer_is(page, "You no longer have the surface.")  # Its news is now 4 s old, as on a slow network.

    eventually(lambda: not daemon.client.status()["lease"])
    take(page)
    server.terminate()
    expect(page.get_by_role("alert")).to_contain_text("risctl web does not answer")
    assert server.wait(15) == 0 and not daemon.client.status()["lease"]
    # What a server that came back with another token answers; test_server.py has the real one do so.
    page.route("**/", lambda route: route.fulfill(status=401, body="Open the link with the token"))
    expect(page.get_by_role("alert")).to_contain_text("Open the link with the token")


def test_the_page_shows_slow_receivers_their_csi_and_that_they_stop(start, stack, browse):
    publisher = stack.enter_context(Publisher(ANY_PORT))
    keys = {"kind": "csi", "receivers": ["desk", "<b>door"], "silent_after_s": 0.05, "tx_m": [-1, 1, 1]}
    daemon = start(readings={"connect": publisher.endpoint} | keys)
    page, _ = browse(daemon.ready["control"], width=360, patient=True)
    expect(page.locator("#problems")).to_contain_text("Start their sender")
    for box, value in zip(page.locator("#transmitter input").all(), ("-45.0", "35.3", "1.73"), strict=True):
        expect(box).to_have_value(value)

    def send_slowly():
        while not stop.wait(0.3):
            publisher.send_reading(csi=[1, 0, 10j, 0.1], receiver="desk")

    def between_readings():
        status = daemon.client.status()
        readings = status["readings"]
        desk = readings["receivers"][0]
        stopped = [one["place"] for one in status["problems"] if one["code"] == "stopped"]
        waited = readings["link"] == "receiving" and readings["last_age_s"] > 0.1
        return waited and desk["band"] and stopped == ["receiver <b>door"] and status

    stack.callback((stop := Event()).set)
    Thread(target=send_slowly, daemon=True).start()
    status = eventually(between_readings)
    desk, door = status["readings"]["receivers"]
    assert (desk["band"], door["band"]) == ({"indices": [0, 2, 3], "power_db": [0, 20, -20]}, None)
    expect(page.locator("#band")).to_be_visible()
    expect(page.locator("#level-key")).to_contain_text("desk<b>door")
    shoot(page, "csi")

    stop.set()
    expect(page.locator("#problems")).to_contain_text("Readings: the sender is connected, but silent")
    expect(page.locator("#facts")).to_contain_text("desk: no readings for")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("section").first).to_have_css("background-color", "rgb(37, 42, 49)")
    page.locator("#profiles").scroll_into_view_if_needed()
    expect(page.locator("#problems")).to_be_in_viewport()
