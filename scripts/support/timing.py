"""Times contenders in turns, so that a change of the machine's pace meets all alike."""

import statistics
import time
from collections.abc import Callable


def timings(
    contenders: dict[str, Callable], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, list[float]]:
    """Each turn is one untimed iteration, so that nobody pays for another's caches, then three."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + rounds):
        for name, iterate in contenders.items():
            iterate()
            start = clock()
            for _ in range(3):
                iterate()
            times[name].append((clock() - start) / 3)
    return {name: values[1:] for name, values in times.items()}


def ratio(slow: list[float], fast: list[float]) -> str:
    low, middle, high = statistics.quantiles(a / b for a, b in zip(slow, fast, strict=True))
    return f"{middle:.2f} ({low:.2f}–{high:.2f})"
