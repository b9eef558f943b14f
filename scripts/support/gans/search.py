"""Tunes every method in the same way: a climb over the two players' learning rates."""

from collections.abc import Callable
from dataclasses import replace

from gan_parts.recipe import Recipe

MOST_MOVES = 12  # ends a climb on which nothing learns


def neighbours(recipe: Recipe) -> list[Recipe]:
    """Each player's rate doubled and halved, with the other's kept."""
    return [
        replace(recipe, lr=recipe.lr * own, lr_ratio=recipe.lr_ratio * other / own)
        for own, other in [(1, 2), (2, 1), (1, 0.5), (0.5, 1)]
    ]


def tune(start: Recipe, score: Callable[[Recipe], float]) -> Recipe:
    """Move to the first better neighbour until there is none, so the best is inside the grid."""
    best = start
    for _ in range(MOST_MOVES):
        level = score(best)
        better = next((trial for trial in neighbours(best) if score(trial) < level), None)
        if better is None:
            break
        best = better
    return best
