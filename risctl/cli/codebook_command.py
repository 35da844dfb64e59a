"""The command that writes the patterns to sweep."""

import math
from decimal import Decimal
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Option

from risctl.cli.log_options import counted
from risctl.cli.options import OneBoard, Remote, Seed, numbers
from risctl.cli.steer_command import surface_of
from risctl.cli.terminal import say
from risctl.errors import InputError

MAX_PATTERNS = 100_000
Degrees = Annotated[str | None, Option(metavar="LOW:HIGH:STEP", help="In degrees; or a list, or one value.")]
Metres = Annotated[str | None, Option(metavar="LOW:HIGH:STEP", help="Of focal points, in metres; or a list.")]


def steps(option: str, text: str) -> list[str]:
    """A list with commas, or LOW:HIGH:STEP with both ends. Decimals, so that no step is 0.30000000000000004."""
    if ":" not in text or "," in text:
        return [part.strip() for part in text.split(",")]
    try:
        low, high, step = map(Decimal, text.split(":"))
        step = step.copy_sign(high - low)
        count = int((high - low) / step) + 1
        if count <= MAX_PATTERNS and all(part.is_finite() and abs(part.adjusted()) < 20 for part in (low, high, step)):
            return [f"{(low + n * step + 0).normalize():f}" for n in range(count)]
    except (ArithmeticError, ValueError):
        pass
    raise InputError(f"{option} {text}: write LOW:HIGH:STEP, as in -60:60:5, with at most {MAX_PATTERNS} steps")


def codebook(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write: .csv or .json.")],
    board: OneBoard,
    daemon: Remote,
    tx_deg: Annotated[str | None, Option(metavar="AZ,EL", help="The transmitter's direction, in degrees.")] = None,
    tx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="Or its position: metres right, up, in front.")] = None,
    azimuth: Degrees = None,
    elevation: Degrees = None,
    x: Metres = None,
    y: Metres = None,
    z: Metres = None,
    random: Annotated[int | None, Option(min=1, max=MAX_PATTERNS, metavar="N", help="So many random patterns.")] = None,
    seed: Seed = 0,
) -> None:
    """Write labelled patterns for `sweep` and `push`: beams to a grid of angles or focal points, or random ones.

    The surface is that of --profile, of --config, or else of the running daemon. A coordinate left out is 0.
    """
    import numpy as np

    from risctl.estimation.geometry import Place
    from risctl.files.output import check_output
    from risctl.steering import goal_for, steer_between
    from risctl.surfaces.codebook_file import label_of, write_codebook
    from risctl.surfaces.patterns import Pattern

    check_output(output, suffixes=(".csv", ".json"))
    by_angle = bool(azimuth or elevation)
    if by_angle + bool(x or y or z) + bool(random) != 1 or (random and (tx_deg or tx_m)):
        raise InputError("give a transmitter with --azimuth and --elevation or with --x, --y and --z; or only --random")
    surface = surface_of(board, daemon)
    if random:
        rng, levels = np.random.default_rng(seed), surface.levels[surface.leaders]
        patterns = [Pattern(f"random{n}", rng.integers(levels)[surface.groups]) for n in range(random)]
    else:
        tx = Place.of("transmitter", numbers("--tx-deg", tx_deg), numbers("--tx-m", tx_m))
        grid = _grid({"azimuth": azimuth, "elevation": elevation} if by_angle else {"x": x, "y": y, "z": z})
        patterns = []
        for point in counted(iter(grid), "steering", len(grid)):
            target = [Place.of("receiver", *((point, None) if by_angle else (None, point)))]
            label = label_of(dict(zip(("az", "el") if by_angle else "xyz", point, strict=True)))
            patterns.append(Pattern(label, steer_between(surface, tx, target, goal_for(target, [])).states))
    write_codebook(output, patterns, surface)
    say(f"wrote {output}: {len(patterns)} pattern(s), {patterns[0].name} to {patterns[-1].name}")


def _grid(axes: dict[str, str | None]) -> list[tuple[float, ...]]:
    """The first axis runs fastest."""
    values = [
        dict.fromkeys(numbers(f"--{name}", ",".join(steps(f"--{name}", text or "0"))) or ())
        for name, text in axes.items()
    ]
    if (count := math.prod(map(len, values))) > MAX_PATTERNS:
        raise InputError(f"this grid has {count} points, and the limit is {MAX_PATTERNS}; take larger steps")
    return [point[::-1] for point in product(*values[::-1])]
