"""The cache of compiled code heals by itself."""

import runpy
from pathlib import Path

import numba
import pytest

SOURCE = """
from risctl.jit_cache import compiled

@compiled
def double(x):
    return 2 * x
"""


def came_from_the_cache():
    double = runpy.run_path("tiny.py", run_name="__main__")["double"]  # A cache can name only an importable module.
    assert double(21) == 42
    return bool(double.stats.cache_hits)


@pytest.fixture(autouse=True)
def filled_cache(own_folder, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    Path("tiny.py").write_text(SOURCE)
    assert not came_from_the_cache()


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sha256"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:40] + bytes(200) + data[240:]])
def test_a_damaged_file_is_replaced(suffix, damage):
    (file,) = Path("cache").rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [came_from_the_cache(), came_from_the_cache()] == [False, True]


def test_a_cache_that_cannot_be_mended_is_done_without():
    (file,) = Path("cache").rglob("*.nbi")
    file.unlink()
    file.mkdir()
    assert not came_from_the_cache()
