"""What counts as a stage, and what a stage may assume."""

import warnings

import pytest
import torch

import torch_minmax as tm
from cases import EACH, PLAIN, Game, assert_identical, over

STAGED = [case for case in PLAIN if case.stages > 1]


@over(STAGED)
@pytest.mark.parametrize("arguments", [(), (None,)])
def test_a_warm_up_from_zero_is_a_step_even_with_zero_gradients(case, arguments):
    game = Game(case, lr=0.0)
    game.x.grad, game.y.grad = torch.zeros_like(game.x), torch.zeros_like(game.y)
    game.opt.step(*arguments)
    assert game.opt.stage == 1


@over(EACH)
def test_an_empty_closure_takes_one_stage_and_leaves_the_gradients(case):
    game = Game(case)
    game.closure()
    gradient, expected = game.x.grad, game.x.grad.clone()
    game.opt.step(lambda: None)
    assert game.x.grad is gradient
    assert_identical([gradient, game.points()], [expected, Game(case).run(1).points()])


@over(STAGED)
@pytest.mark.parametrize("missing_at", [0, 1])
def test_stages_that_reach_different_parameters_warn_once(case, missing_at):
    game = Game(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        game.run(2 * case.stages)
        assert not caught
        for count in range(3 * case.stages):
            game.closure()
            if count % case.stages == missing_at:
                game.y.grad = None
            game.opt.step()
    (warning,) = caught
    assert "parameter 0 of group 1 has a gradient at only some stages" in str(warning.message)


@pytest.fixture
def capturing(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)


@over(EACH)
def test_capture_in_a_cuda_graph_is_refused(case, capturing):
    game = Game(case)
    game.x.grad, game.y.grad = game.points()
    for call in game.opt.step, getattr(game.opt, "extrapolation", game.opt.step):
        with pytest.raises(RuntimeError, match="cannot be captured"):
            call()
    assert_identical(game.snapshot(), Game(case).snapshot())


def test_companions_refuse_capture(capturing):
    game = Game(PLAIN[3], capturable=True)
    game.x.grad, game.y.grad = game.points()
    game.opt.step()
    with pytest.raises(RuntimeError, match="Lookahead.step.. cannot be captured"):
        tm.Lookahead(game.opt).step()
    game.average = tm.IterateAverage(game.opt)
    with pytest.raises(RuntimeError, match="IterateAverage follows cannot be captured"):
        game.opt.step()
