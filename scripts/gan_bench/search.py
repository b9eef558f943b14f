"""Tunes each family of methods in the same way: a climb along one setting after another."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from gan_parts.recipe import Recipe

RATES = tuple(1e-3 * 2**power for power in range(-3, 9))
AXES = {
    "updates": ("alternating", "simultaneous"),
    "lr": RATES,
    "beta1": (0.0, 0.3, 0.6, 0.8),
    "beta2": (0.7, 0.9, 0.99, 0.999),
    "lr_ratio": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
    "optimism": (0.1, 0.25, 0.5, 1.0, 2.0),
    "update_scale": (0.5, 1.0, 2.0, 4.0),
    "lookahead": (2, 5, 15, 50),
    "lookahead_alpha": (0.25, 0.5, 0.75),
}
START = Recipe(
    method="adam",
    updates="alternating",
    lr=4e-3,
    lr_ratio=1.0,
    beta1=0.0,
    beta2=0.99,
    optimism=1.0,
    update_scale=1.0,
    lookahead=0,
    lookahead_alpha=0.5,
)


def applies(axis: str, recipe: Recipe) -> bool:
    if axis.startswith("lookahead"):
        return recipe.lookahead > 0
    owner = {"optimism": "optimistic-adam", "update_scale": "extra-adam"}.get(axis)
    if axis == "updates":  # Adam's two orders are families of their own
        return recipe.method != "adam" or recipe.lookahead > 0
    return owner in (None, recipe.method)


def tune(start: Recipe, score: Callable[[Recipe], float]) -> Recipe:
    """Along each axis in turn, and `lr` again at the end, step while the score improves."""
    best = start
    for axis in [*AXES, "lr"]:
        if not applies(axis, best):
            continue
        values = AXES[axis]
        for way in (1, -1):
            index = first = values.index(getattr(best, axis))
            while 0 <= index + way < len(values):
                trial = replace(best, **{axis: values[index + way]})
                if not score(trial) < score(best):
                    break
                best, index = trial, index + way
            if index != first:
                break
    return best


_OPTIMISTIC = replace(START, method="optimistic-adam", beta1=0.3, optimism=0.5)
FAMILIES = {
    "Adam, alternating": START,
    "Adam, simultaneous": replace(START, updates="simultaneous"),
    "Adam + Lookahead": replace(START, lookahead=5, lr=8e-3),
    "OptimisticAdam": _OPTIMISTIC,
    "OptimisticAdam + Lookahead": replace(_OPTIMISTIC, lookahead=5, lr=8e-3),
    "ExtraAdam": replace(START, method="extra-adam"),
}


_SLOW_D = replace(START, lr_ratio=0.25)
_SIMULTANEOUS = replace(START, updates="simultaneous", lr_ratio=0.5)
_LOOKAHEAD = replace(_SLOW_D, beta2=0.999, lookahead=5, lookahead_alpha=0.75)
# Where `tune_all` ends at the default budget. The benchmark's --search derives these anew.
TUNED = {
    "Adam, alternating": _SLOW_D,
    "Adam, simultaneous": replace(_SIMULTANEOUS, beta1=0.3, beta2=0.9),
    "Adam + Lookahead": replace(_LOOKAHEAD, lookahead=2),
    "OptimisticAdam": replace(_SLOW_D, method="optimistic-adam", optimism=0.5),
    "OptimisticAdam + Lookahead": replace(
        _LOOKAHEAD, method="optimistic-adam", beta1=0.3, optimism=0.5
    ),
    "ExtraAdam": replace(_SIMULTANEOUS, method="extra-adam", lr=8e-3, beta1=0.6, beta2=0.7),
}


def tune_all(score: Callable[[Recipe], float]) -> dict[str, Recipe]:
    """A climb can get stuck, so families borrow the leaders' settings and climb on if those help.

    In the second round all try the leader's. In the third, the families without Lookahead, Adam
    among them, try those of the two best.
    """

    def again(own: Recipe, leaders: list[Recipe]) -> Recipe:
        axes = ["updates", "lr", "lr_ratio", "beta1", "beta2", "optimism"]
        shared = [axis for axis in axes if applies(axis, own)]
        trials = [
            replace(own, **{axis: getattr(other, axis) for axis in shared}) for other in leaders
        ]
        best = min([own, *trials], key=score)
        return own if best == own else tune(best, score)

    with ThreadPoolExecutor(len(FAMILIES)) as threads:
        first = list(threads.map(lambda start: tune(start, score), FAMILIES.values()))
        second = list(threads.map(lambda own: again(own, [min(first, key=score)]), first))
        leaders = sorted(second, key=score)[:2]
        third = threads.map(lambda own: own if own.lookahead else again(own, leaders), second)
        return dict(zip(FAMILIES, third, strict=True))
