"""The server's guards, its layout of the boards, and its beam map."""

import asyncio
import http.client
import re
import subprocess
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from rig import SIM
from risctl import Surface, steer
from risctl.estimation.geometry import Place
from risctl.steering import beam_map
from risctl.web.beam import ANGLES, BeamMap
from risctl.web.layout import layout

UPGRADE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
    "Sec-WebSocket-Version": "13",
}


@pytest.fixture
def serve(spawn, tmp_path):
    def serve(*words):
        server = spawn("-m", "risctl", "web", "--endpoint", f"ipc://{tmp_path}/none", *words, stdout=subprocess.PIPE)
        link = urlsplit(server.stdout.readline().strip())

        def get(path="/", method="GET", **headers):
            connection = http.client.HTTPConnection("127.0.0.1", link.port, timeout=10)
            connection.request(method, path, headers=headers)
            with connection.getresponse() as answer:
                return answer

        return link, get

    return serve


def test_on_loopback_a_foreign_host_or_origin_is_refused(serve):
    link, get = serve("--bind", "127.0.0.1:0")
    assert not link.query and "default-src 'self'" in get().headers["Content-Security-Policy"]
    hosts = ["localhost:1", "[::1]:2", "lab.example", "127.0.0.1.lab.example", "192.0.2.1", "x@localhost", "[", ""]
    assert [get(Host=host).status for host in hosts] == [200, 200] + [403] * 6
    origins = [f"http://{link.netloc}", "http://127.0.0.1:1", "http://lab.example", "null"]
    assert [get("/live", Origin=origin, **UPGRADE).status for origin in origins] == [101, 403, 403, 403]
    assert [get("/live", **UPGRADE).status, get(method="POST").status, get("/../tab.py").status] == [403, 403, 404]


def test_beyond_loopback_it_makes_a_token_and_needs_it(serve):
    link, get = serve("--bind", "0.0.0.0:0", "--allow-host", "bench.example", "--allow-host", "Desk.example:8556")
    own = {"Origin": f"http://127.0.0.1:{link.port}", **UPGRADE}
    assert [get().status, get("/?token=wrong").status, get("/live", **own).status] == [401] * 3
    cookie = get(f"/?{link.query}").headers["Set-Cookie"].partition(";")[0]
    assert [get(Cookie=cookie).status, get("/live", Cookie=cookie, **own).status] == [200, 101]
    hosts = [f"{name}:{link.port}" for name in ("bench.example", "desk.example", "192.0.2.1", "lab.example")]
    assert [get(Cookie=cookie, Host=host).status for host in hosts] == [200, 200, 200, 403]


def test_a_tab_changes_the_pattern_only_while_it_has_the_lease(start, spawn):
    daemon, found = start(SIM), [0, 0, 0, 1, 1, 1]
    daemon.client.push(found)
    words = f"{daemon.option} --bind 127.0.0.1:0 --timeout 10".split()
    server = spawn("-m", "risctl", "web", *words, stdout=subprocess.PIPE)
    origin = server.stdout.readline().strip().rstrip("/")

    async def visit():
        async with aiohttp.ClientSession() as session, session.ws_connect(f"{origin}/live", origin=origin) as tab:

            async def news(key):
                while not (message := await tab.receive_json())[key]:
                    pass
                return message[key]

            async def ask(action):
                await tab.send_json({"id": 0, "do": action, "states": [1] * 6, "name": "all-off"})
                answer = await news("answer")
                return answer.get("error") or answer["text"]

            await news("status")
            assert [await ask("push"), await ask("named")] == ["take control first"] * 2
            assert daemon.board()["states"] == found
            await ask("take")
            assert await ask("push") == "Your change: confirmed."
            assert daemon.board()["states"] == [1] * 6 and daemon.client.status()["lease"]
            await ask("give")
            assert await ask("push") == "take control first"
            assert daemon.board()["states"] == found
            await ask("take")
            daemon.client.resume()
            assert re.match("take control first|the hold has ended", await ask("push"))
            assert daemon.board()["states"] == found

    asyncio.run(asyncio.wait_for(visit(), 30))


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("--bind 8556", "HOST:PORT"),
        ("--allow-host http://bench", "NAME:PORT"),
        ("--bind localhost:0 --token a", "12 or more"),
    ],
)
def test_bad_options_are_named(cli, words, error):
    assert error in cli(f"web {words} --endpoint ipc://none", code=2).err


def board(place, profile="opensourceris", **keys):
    return Surface.from_profile(profile, 5.53e9, position_mm=place, **keys).boards[0]


def tile(place):
    return board(place, rows=4, columns=4, pitch_mm=(25, 25))


def bare(place):
    return board(place, "ideal-1bit", rows=4, columns=4)


@pytest.mark.parametrize(
    ("boards", "mounted", "boxes"),
    [
        ([tile(None)], True, [(0, 0, 1, 1, 0)]),
        ([tile((5000, 20, 0)), tile((0, 0, 0))], True, [(0.5, 0, 0.5, 0.5, 0), (0, 0.1, 0.5, 0.5, 0)]),
        ([tile((0, 0, 0)), tile((0, 300, 0))], True, [(0, 1, 1, 1, 1), (0, 0, 1, 1, 0)]),
        ([tile((0, 0, 0)), tile((10, 0, 50))], True, [(0, 0, 0.5, 0.5, 0), (0.5, 0, 0.5, 0.5, 0)]),
        ([bare((0, 0, 0)), bare((-100, 20, 0))], True, [(0.5, 0.1, 0.5, 0.5, 0), (0, 0, 0.5, 0.5, 0)]),
        (
            [board((x, 0, 0), rows=2, columns=3, pitch_mm=(10, 10), rotate=x) for x in (0, 90)],
            True,
            [(0, 0.1, 0.6, 0.4, 0), (0.6, 0, 0.4, 0.6, 0)],
        ),
        ([tile((0, 0, 0)), tile((0, 0, 50))], False, [(0, 0, 0.5, 0.5, 0), (0.5, 0, 0.5, 0.5, 0)]),
        (
            [tile(None), bare(None), tile(None)],
            False,
            [(0, 0, 0.5, 0.5, 0), (0.5, 0, 0.5, 0.5, 0), (0, 0.5, 0.5, 0.5, 1)],
        ),
        ([board(None, rows=1, columns=256)], True, [(0, 0, 1, 1 / 12, 0)]),
    ],
    ids=["alone", "offset", "above", "overlapping", "no pitch", "turned", "behind", "no places", "one row"],
)
def test_boards_lie_as_mounted_and_to_one_scale(boards, mounted, boxes):
    found = layout(boards)
    assert found["mounted"] == mounted
    assert [tuple(box.values()) for box in found["boxes"]] == [pytest.approx(box) for box in boxes]


def test_the_beam_of_several_boards_is_that_of_steer():
    places = [(200, 0, 30), (-200, 0, 0), (200, 300, 0)]
    surface = Surface([board(place, rows=3, columns=5, rotate=90) for place in places])
    tx = Place(-20, 5, 1)
    states = np.random.default_rng(0).integers(0, 2, surface.size)
    ours, exact = BeamMap(surface, tx).powers(states)[::8], beam_map(surface, states, tx, None, ANGLES, ANGLES[::8])
    assert ours / ours.max() == pytest.approx(exact / exact.max(), abs=1e-3)


@pytest.mark.parametrize("target", [(30.75, 9.75), (-11.2, 0.7), (5.25, -41)])
def test_the_peak_of_a_large_surface_is_found_between_the_grid_points(target):
    surface, tx = Surface([board(None, "ideal-1bit", rows=64, columns=64, pitch_mm=(27, 27))]), Place(0, 0)
    beam, drawn = steer(surface, tx_deg=0, rx_deg=target), BeamMap(surface, tx)
    level_db = 10 * np.log10(beam.power / surface.size**2)
    aimed, unaimed = (drawn.lobes(beam.states, drawn.powers(beam.states), aim) for aim in (target, None))
    levels = [lobe["level_db"] for lobe in (*aimed.values(), unaimed["peak"])]
    assert levels == pytest.approx([level_db] * 4, abs=0.1)
    for name, sign in (("peak", 1), ("mirror", -1)):
        assert (sign * aimed[name]["azimuth_deg"], sign * aimed[name]["elevation_deg"]) == pytest.approx(
            target, abs=0.2
        )
