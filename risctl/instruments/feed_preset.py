"""A preset of `risctl feed`: where a program puts its readings, and what it prints when it has none.

docs/reference/feed.md gives the format.
"""

import math
import re
from typing import Literal

from pydantic import Field

from risctl.errors import InputError
from risctl.instruments.preset import read_preset, shipped_presets
from risctl.schema import Schema

SHIPPED = shipped_presets("feed_presets")


class FeedPreset(Schema):
    format: Literal[1]
    description: str = ""
    hint: str = ""
    regex: list[str] = Field(default_factory=list)
    key: str | None = None
    packets: Literal["esp32", "nexmon"] | None = None
    marks: list[float] = Field(default_factory=list)
    lowest: float = -math.inf
    highest: float = math.inf
    step_db: float = 1
    offset_db: float = 0
    rnti: bool = False
    gone: re.Pattern[str] | None = None
    source: str | None = None
    baud: int = Field(115_200, gt=0)
    request: str = ""

    def level(self, number: float) -> float:
        """The level that a printed number stands for, or NaN for this program's mark for no reading."""
        if number in self.marks or not self.lowest <= number <= self.highest:
            return math.nan
        return number * self.step_db + self.offset_db


def choose_preset(name: str | None, regex: str | None, key: str | None) -> FeedPreset:
    """What --preset, --regex and --key ask for."""
    preset = FeedPreset(format=1)
    if name:
        path, document = read_preset(name, SHIPPED, "feed")
        preset = FeedPreset.parse(document, f"{path}: ")
    if (regex and (key or name)) or (key and name and not preset.key):
        raise InputError("give one of --preset, --regex and --key; only a preset for JSON takes another --key")
    return preset.model_copy(update={"regex": [regex] if regex else preset.regex, "key": key or preset.key})
