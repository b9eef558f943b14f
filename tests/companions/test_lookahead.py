"""`Lookahead`."""

import copy

import pytest
import torch

import torch_minmax as tm
from cases import (
    FOLLOWED,
    PLAIN,
    Case,
    Game,
    assert_identical,
    assert_near,
    over,
    through_file,
)
from torch_minmax import prox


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


@over(FOLLOWED)
@pytest.mark.parametrize("reloaded", [False, True])
def test_the_slow_point_is_taken_at_the_first_step(case, reloaded):
    late, early = Game(case, seed=1), Game(case)
    lookaheads = [tm.Lookahead(game.opt, 2) for game in (late, early)]
    if reloaded:
        lookaheads[0].load_state_dict(through_file(lookaheads[0].state_dict()))
    late.x.data, late.y.data = early.points()
    for game, lookahead in zip((late, early), lookaheads, strict=True):
        for _ in range(4):
            game.opt.step(game.closure)
            lookahead.step()
    assert_identical(late.points(), early.points())


def sphere(z, step):
    return z / z.norm()


@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.OptimisticAdam, tm.ClairvoyantEG])
@pytest.mark.parametrize("operator", [prox.Box(0.1, 0.2), prox.Simplex(), sphere])
def test_lookahead_leaves_parameters_in_their_sets(method, operator):
    game = Game(Case(method, {"prox": operator}))
    lookahead = tm.Lookahead(game.opt, 1)
    for _ in range(3):
        game.opt.step(game.closure)
        lookahead.step()
        assert_near(game.points(), [operator(point, 1.0) for point in game.points()])


def test_lookahead_keeps_the_constraints_of_a_coupling_prox_or_resolvent():
    hook = prox.linearized(lambda xs, ys: (xs[0] * ys[0]).sum(), prox.NonNegative())
    game = Game(Case(tm.OGAProx, {"coupling_prox": hook}))
    lookahead = tm.Lookahead(game.opt, 1)
    game.run(1)
    lookahead.step()
    assert game.x.min() == 0


def test_lookahead_applies_no_penalty():
    game = Game(PLAIN[2], prox=prox.L1(1.0))
    start, lookahead = game.points(), tm.Lookahead(game.opt, 1)
    fast = game.run(1).points()
    lookahead.step()
    assert_near(game.points(), [(a + b) / 2 for a, b in zip(start, fast, strict=True)])
