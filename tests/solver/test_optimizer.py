"""`AutoExtraGradient`."""

import copy

import numpy as np
import pytest
import torch

import torch_minmax as tm
from cases import Writer, assert_identical, assert_near, through_file
from small_saddles import A, Auto, B, bilinear


def test_resuming_after_any_step_is_bit_exact():
    unbroken, resumed, phases = Auto(), Auto(), set()
    for _ in range(60):
        weights, state = through_file(resumed.snapshot())
        resumed = Auto()
        resumed.load_state_dict(weights)
        resumed.opt.load_state_dict(state)
        assert_identical(resumed.run(1).snapshot(), unbroken.run(1).snapshot())
        phases.add(unbroken.opt.state[unbroken.x]["bursting"])
    assert phases == {False, True}
    assert_identical(copy.deepcopy(resumed).run(9).snapshot(), unbroken.run(9).snapshot())


def test_auto_extragradient_resumes_from_a_distributed_checkpoint(tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    source, target = Auto(), Auto()
    get_state_dict(source, source.opt)
    dcp.save(dict(enumerate(get_state_dict(source.run(9), source.opt))), checkpoint_id=tmp_path)
    state = dict(zip("01", get_state_dict(target, target.opt), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(target, target.opt, model_state_dict=state["0"], optim_state_dict=state["1"])
    assert_identical(target.run(9).state_dict(), Auto().run(18).state_dict())


def test_a_closure_that_raises_changes_nothing():
    game, twin = Auto(), Auto()
    for _ in range(20):
        with pytest.raises(ZeroDivisionError):
            game.opt.step(lambda: game.closure().item() / 0)
        assert_identical(game.snapshot(), twin.snapshot())
        game.run(1), twin.run(1)


def test_auto_extragradient_leaves_the_gradient_and_goes_on_from_a_moved_point():
    game = Auto()
    for _ in range(25):
        assert_near([game.run(1).x.grad, game.y.grad], [game.y @ A, A @ game.x - B])
    game.load_state_dict(Auto().state_dict())
    assert_identical(game.run(5).state_dict(), Auto().run(5).state_dict())


def test_auto_extragradient_steps_past_the_solution_and_notifies_companions():
    game, writer, calls = Auto(), Writer(), []
    tm.ConvergenceMonitor(game.opt, writer, every=100)
    for _ in range(600):
        game.opt.step(lambda: calls.append(1) or game.closure())
    assert tm.metrics.residual(game.opt) < 1e-12
    assert writer.scalars["cost/gradient_evaluations"][600] == len(calls)


def test_state_is_linear_in_history_and_parameters():
    entries = Auto().run(30).opt.state.values()
    size = sum(np.prod(v.shape) for entry in entries for v in entry.values() if torch.is_tensor(v))
    assert size <= (2 * 5 + 12) * 24


def test_auto_extragradient_needs_a_closure():
    game = Auto()
    game.closure()
    with pytest.raises(RuntimeError, match=r"step\(closure\)"):
        game.opt.step()


def test_resuming_is_bit_exact_through_the_scaling_and_the_primal_dual_steps():
    def game():
        result = Auto()
        result.closure = lambda: bilinear(result.x * torch.logspace(-2, 2, 12), result.y).backward()
        return result

    unbroken, resumed = game(), game()
    for _ in range(12):
        weights, state = through_file(resumed.snapshot())
        resumed = game()
        resumed.load_state_dict(weights)
        resumed.opt.load_state_dict(state)
        assert_identical(resumed.run(9).snapshot(), unbroken.run(9).snapshot())
    assert unbroken.opt.state[unbroken.x]["bilinear"]
