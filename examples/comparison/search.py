"""The search over learning rates that --tune gives to every method."""

import math
import statistics
from collections.abc import Callable

from .results import Run

# No reported run can have this seed.
SEED = 2**32 - 1


def search(start: float, trials: int, train: Callable[[float], Run]) -> dict[float, float]:
    """Try so many rates, and return the score of each. The lowest score is the best.

    The first three rates lie around `start`, a factor of 2 apart. Each further one lies a factor of
    4 beyond the best so far if that is the lowest or the highest, and else in the wider gap by it.
    """
    scores = {lr: score(train(lr)) for lr in (start / 2, start, start * 2)}
    while len(scores) < trials:
        rates, best = sorted(scores), best_rate(scores)
        index = rates.index(best)
        if index in (0, len(rates) - 1):
            lr = best * 4 if index else best / 4
        else:
            below, above = rates[index - 1], rates[index + 1]
            lr = math.sqrt(best * (below if best / below > 1.001 * above / best else above))
            lr = float(f"{lr:.3g}")  # so that the rate in the table repeats the run
        scores[lr] = score(train(lr))
    return scores


def best_rate(scores: dict[float, float]) -> float:
    """Return the rate with the lowest score, and of several such the lowest."""
    return min(sorted(scores), key=scores.__getitem__)


def score(run: Run) -> float:
    """Return the geometric mean of the error over the last fifth, in which a dip counts little."""
    if run.has_diverged:
        return math.inf
    errors = [each.error for each in run.history[len(run.history) * 4 // 5 :]]
    return statistics.geometric_mean(errors) if min(errors) > 0 else 0.0
