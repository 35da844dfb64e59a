"""Two receivers in one stream, at different rates and delays, in simulated time."""

import numpy as np

from report import heading, row
from risctl.arrays import decibels
from rooms import surface, traced
from stream_bench import Bench

LEARN_S, MEASURE_S = 20, 10


def worse_loss_db(cases: list[dict], seed: int) -> tuple[float, int]:
    """How far the worse receiver's mean power over all that is shown lies below `optimise`. Also misplaced readings."""
    board, goal = surface(16), {"receivers": 2, "objective": "worst"}
    bench = Bench(0.002, delay=0.03, seed=seed, surface=board, receivers=["desk", "door"], goal=goal)
    bench.join(period=0.0125, delay=0.12)
    rows = np.array([case["h"] / np.sqrt(np.mean(np.abs(case["h"][1:]) ** 2)) for case in cases], complex)
    for receiver, channel in zip(bench.receivers, rows, strict=True):
        receiver.channel = channel
        receiver.noise = 0.1 * np.sqrt(board.size * board.coefficients[0].var() / 2)  # 20 dB below random patterns.
    first = len(bench.run(LEARN_S).latches)
    stood_s = np.diff([*bench.run(MEASURE_S).latches[first:], bench.now])
    shown = min(np.average(np.abs(one.fields[first:]) ** 2, weights=stood_s) for one in bench.receivers)
    best = board.optimise(rows[:, 0], rows[:, 1:], objective="worst").powers.min()
    return float(decibels(best / shown)), sum(one.wrong for one in bench.receivers)


def main() -> None:
    cases = traced(16)
    losses, wrong = zip(*(worse_loss_db(cases[n : n + 2], n) for n in range(0, len(cases) - 1, 2)), strict=True)
    middle = np.median(losses)
    row(f"Worse receiver's loss, median of {len(losses)} pairs", f"{middle:.2f} dB", "at most 1.5", middle <= 1.5)
    row("Each pair's", ", ".join(f"{loss:.1f}" for loss in losses))
    row("Used readings of another pattern", str(sum(wrong)), "0", not any(wrong))


if __name__ == "__main__":
    heading("Two streamed powers, with the objective worst")
    main()
