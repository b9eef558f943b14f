"""`Lookahead`."""

import copy

import pytest
import torch

import torch_minmax as tm
from cases import (
    PLAIN,
    Case,
    Game,
    assert_near,
)


@pytest.mark.parametrize("method", [torch.optim.SGD, tm.ExtraGradient, tm.OptimisticGDA])
def test_lookahead_against_the_formula(method):
    games = [Game(Case(method), seed=seed) for seed in range(2)]
    twins, lookahead = copy.deepcopy(games), tm.Lookahead([g.opt for g in games], 3, 0.25)
    slow = [point for game in games for point in game.points()]
    for count in range(1, 10):
        for game in games + twins:
            game.opt.step(game.closure)
        lookahead.step()
        fast = [param.data for twin in twins for param in (twin.x, twin.y)]
        if count % 3 == 0:
            slow = [z.copy_(s + 0.25 * (z - s)).clone() for s, z in zip(slow, fast, strict=True)]
        assert_near([point for game in games for point in game.points()], fast)


def test_lookahead_moves_the_center_of_the_constrained_optimistic_form():
    """With a prox that does nothing, the two forms are one method."""
    games = Game(PLAIN[2]), Game(PLAIN[2], prox=lambda z, step: z)
    for game in games:
        lookahead = tm.Lookahead(game.opt, 3)
        for _ in range(10):
            game.run(1)
            lookahead.step()
    assert_near(games[0].points(), games[1].points())

    game = Game(Case(tm.OptimisticMWU))
    lookahead = tm.Lookahead(game.opt, 1, 0.01)
    game.run(20)
    lookahead.step()
    jumped = game.points()
    assert_near(game.run(1).points(), jumped, 0.02)


def test_lookahead_refuses_the_middle_of_an_iteration():
    game = Game(PLAIN[0]).run(1)
    with pytest.raises(RuntimeError, match="middle of an iteration"):
        tm.Lookahead(game.opt).step()
