"""The GAN benchmark's search."""

import math

from gan_parts.recipe import Recipe
from support.gans import search


def test_the_search_for_the_best_rate_ends_inside_its_grid():
    def score(recipe):
        return math.log(recipe.lr / 0.032) ** 2 + math.log(recipe.lr * recipe.lr_ratio / 5e-4) ** 2

    best = search.tune(Recipe(lr=0.004, lr_ratio=0.5), score)
    assert (best.lr, best.lr * best.lr_ratio) == (0.032, 5e-4)
