"""Weights that the user changes between two stages: lost ones are reported, and others are not."""

import warnings

import pytest
import torch

import torch_minmax as tm
from cases import IMPLICIT, PLAIN, Game, assert_near, over

LOOKING_AHEAD = [PLAIN[0], PLAIN[1], PLAIN[4], IMPLICIT[1]]
LOST = "parameter 0 of group 1 was changed between two stages"
pytestmark = pytest.mark.filterwarnings("error")


def clip(game):
    with torch.no_grad():
        game.y.clamp_(-0.3, 0.3)


def load(game, value=0.1):
    game.y.detach().copy_(torch.as_tensor(value))


@over(LOOKING_AHEAD)
@pytest.mark.parametrize("clips", [False, True])
@pytest.mark.parametrize("iterations", [0, 2])
def test_loading_weights_in_mid_iteration_is_reported_once(case, iterations, clips):
    game = Game(case)

    def run(stages):
        for _ in range(stages):
            game.run(1)
            if clips:
                clip(game)

    run(iterations * case.stages + 1)
    with pytest.warns(RuntimeWarning, match=LOST) as caught:
        for _ in range(2):
            load(game)
            run(2 * case.stages)
    assert len(caught) == 1


@over(LOOKING_AHEAD)
def test_loading_weights_between_iterations_is_kept_and_not_reported(case):
    game = Game(case, lr=1e-12).run(2 * case.stages)
    load(game)
    assert_near([game.run(2 * case.stages).y], [torch.full((4, 3), 0.1)], 1e-7)


@over(LOOKING_AHEAD)
@pytest.mark.parametrize(
    "edit",
    [
        lambda y: y.clamp_(-0.3, 0.3),
        lambda y: y.clamp_min_(-0.3).clamp_max_(0.3),
        lambda y: y.add_(0.7).sub_(0.7),
    ],
    ids=["clip", "clip twice", "perturb and restore"],
)
def test_a_harmless_habit_is_not_reported_and_steps_as_if_unseen(case, edit):
    seen, unseen = Game(case), Game(case)
    for _ in range(4 * case.stages):
        edit(seen.run(1).y.detach())
    for _ in range(4 * case.stages):
        edit(unseen.run(1).y.data)
    assert_near(seen.points(), unseen.points(), 0)


@over(LOOKING_AHEAD)
def test_weights_that_are_swapped_out_and_back_in_are_not_reported(case):
    game = Game(case)
    average = tm.IterateAverage(game.opt)
    for _ in range(3):
        backup = game.run(2 * case.stages + 1).y.detach().clone()
        load(game)
        load(game, backup)
        with average.applied():
            game.closure()
    assert_near(game.run(1).points(), Game(case).run(6 * case.stages + 4).points(), 0)


@over(LOOKING_AHEAD)
def test_a_perturbation_that_spans_the_step_is_reported(case):
    game = Game(case)
    with pytest.warns(RuntimeWarning, match=LOST):
        for _ in range(3 * case.stages):
            noise = torch.randn_like(game.y) / 10
            game.y.detach().add_(noise)
            game.run(1).y.detach().sub_(noise)


@pytest.mark.parametrize("own", [False, True])
def test_unrolling_the_critic_is_reported(own):
    game = Game(PLAIN[0])
    unrolling = game.opt if own else torch.optim.SGD([game.y], 0.1)
    with pytest.warns(RuntimeWarning, match=LOST):
        for _ in range(5):
            backup = game.run(1).y.detach().clone()
            for _ in range(2):
                game.closure()
                unrolling.step()
            load(game, backup)


def test_a_checkpoint_is_loaded_in_either_order_without_a_warning():
    points, state = Game(PLAIN[0]).run(3).snapshot()
    for weights_first in True, False:
        game = Game(PLAIN[0]).run(5)
        steps = [lambda: load(game, points[1]), lambda: game.opt.load_state_dict(state)]  # noqa: B023
        for step in steps if weights_first else reversed(steps):
            step()
        game.x.data.copy_(points[0])
        assert_near(game.run(3).points(), Game(PLAIN[0]).run(6).points(), 0)


def test_parameters_without_a_version_counter_can_be_stepped():
    with torch.inference_mode(), warnings.catch_warnings():
        x = torch.ones(1)
        x.grad, optimizer = torch.ones(1), tm.ExtraGradient([x], 0.25)
        for _ in range(4):
            optimizer.step()
    assert x.item() == 0.5
