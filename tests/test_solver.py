"""`solve` and `AutoExtraGradient`, against closed forms and an LP solver."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import Writer, assert_identical, assert_near, through_file
from oracles import game_solution
from torch_minmax import prox


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def uniform(count):
    return torch.full((count,), 1 / count, dtype=torch.float64)


A, B = randn(12, 12), randn(12, seed=1)
ONES = torch.ones(12, dtype=torch.float64)
SIMPLICES = prox.Simplex(), prox.Simplex()


def bilinear(x, y):
    return y @ (A.to(x) @ x - B.to(x))


def test_an_ill_conditioned_bilinear_problem(device):
    calls, start = [], ONES.to(device)
    result = tm.solve(lambda x, y: calls.append(1) or bilinear(x, y), start, start)
    assert (result.converged, result.reason) == (True, "converged")
    assert result.evaluations == len(calls) < 150
    assert_near([result.x, result.y], [torch.linalg.solve(A, B), 0 * B], 1e-5)
    assert torch.equal(start.cpu(), torch.ones_like(ONES))


@pytest.mark.parametrize("history", [0, 1, 20])
def test_a_matrix_game_agrees_with_the_lp_and_reports_the_stated_residual(history):
    game, start = A[:8], (uniform(8), uniform(12))
    result = tm.solve(lambda x, y: x @ game @ y, *start, *SIMPLICES, history=history)
    assert_near([result.x, result.y], game_solution(game), 1e-6)

    step = 1 / torch.cat([game @ start[1], start[0] @ game]).norm()

    def residual(x, y):
        moved = SIMPLICES[0](x - step * game @ y), SIMPLICES[1](y + step * x @ game)
        return (torch.cat([x, y]) - torch.cat(moved)).norm().item()

    assert result.residual == pytest.approx(residual(result.x, result.y) / residual(*start), 1e-4)
    assert result.converged and result.residual <= 1e-8


def test_a_penalty_is_honoured():
    """The lasso with an identity design, whose solution is soft thresholding."""
    result = tm.solve(lambda x, y: y @ (x - B) - y @ y / 2, ONES, ONES, prox.L1(0.5))
    assert_near([result.x], [nn.functional.softshrink(B, 0.5)], 1e-6)


def test_modules_and_lists_as_players():
    model, inputs = nn.Linear(3, 1).double(), randn(12, 3)
    model.bias.requires_grad_(False)
    before = copy.deepcopy(model.state_dict())

    def objective(x, ys):
        y = torch.cat(ys)
        return y @ (x(inputs)[:, 0] - B) - y @ y / 2

    result = tm.solve(objective, model, [ONES[:5], ONES[5:]])
    expected = torch.linalg.lstsq(inputs, (B - model.bias)[:, None]).solution.T
    assert_near([result.x.weight, result.x.bias], [expected, model.bias], 1e-6)
    assert [len(part) for part in result.y] == [5, 7]
    assert_identical(model.state_dict(), before)


@pytest.mark.parametrize("constraints", [(), SIMPLICES])
def test_the_objectives_scale_hardly_matters(constraints):
    results = [
        tm.solve(lambda x, y, s=scale: s * bilinear(x, y), ONES / 12, ONES / 12, *constraints)
        for scale in (1e-6, 1.0, 1e6)
    ]
    calls = [result.evaluations for result in results]
    assert all(result.converged for result in results)
    assert max(calls) <= 2 * min(calls)


def test_players_of_very_different_scales():
    def objective(x, y):
        return (1e3 * x).square().sum() + bilinear(1e3 * x, y) - y @ y

    assert tm.solve(objective, ONES / 1e3, ONES, max_evaluations=1000).converged


def test_a_start_at_the_solution():
    result = tm.solve(lambda x, y: x @ y, 0 * ONES, 0 * ONES)
    assert (result.converged, result.residual, result.evaluations) == (True, 0.0, 1)


def test_a_far_solution_and_an_objective_with_a_domain():
    far = tm.solve(lambda x, y: ((x - 1e6).square() + (x - 1e6) * y).sum(), ONES, ONES)
    assert far.converged
    barrier = tm.solve(lambda x, y: (100 * x - x.log() + x * y - y * y / 2).sum(), ONES, ONES)
    assert_near([barrier.x], [(math.sqrt(10004) - 100) / 2 * ONES], 1e-8)


def infeasible(x, y):
    return x @ x + y[0] * (x[0] + 1) + y[1] * (1 - x[0])


def walled(x, y):
    return (x + 5).square().sum() - y @ y + (0.0 if x.min() > 0 else math.nan)


def dropout(x, y):
    return bilinear(nn.functional.dropout(x, 0.3), y)


@pytest.mark.parametrize(
    "objective, options, reasons, most",
    [
        (lambda x, y: (x + y).sum(), {}, ["diverged"], 200),
        (lambda x, y: (x + y).sum(), {"prox_y": prox.NonNegative()}, ["diverged"], 200),
        (lambda x, y: y @ y - x @ x, {}, ["diverged"], 2000),
        (infeasible, {"prox_y": prox.NonNegative()}, ["diverged"], 2500),
        (lambda x, y: (x @ y) * math.nan, {}, ["non_finite"], 1),
        (lambda x, y: x @ y + math.inf, {}, ["non_finite"], 1),
        (walled, {}, ["non_finite"], 300),
        (dropout, {}, ["noisy"], 300),
        (lambda x, y: bilinear(x, y) + 1e-4 * torch.randn(12).double() @ x, {}, ["noisy"], 500),
        (bilinear, {"tol": 1e-30}, ["precision"], 1500),
        (lambda x, y: x @ y, {"tol": 1e-200}, ["precision", "converged"], 1500),
        (lambda x, y: (x.abs() + x / 2 - y * y).sum(), {}, ["stalled", "precision"], 5000),
        (bilinear, {"max_evaluations": 7}, ["max_evaluations"], 7),
    ],
)
def test_hopeless_problems_end_promptly_with_the_reason(objective, options, reasons, most):
    result = tm.solve(objective, ONES, ONES, **options)
    assert result.reason in reasons
    assert result.evaluations <= most
    assert result.converged == (result.residual <= options.get("tol", 1e-8))
    assert result.x.isfinite().all() and result.y.isfinite().all()


def test_float32_stops_at_its_precision_with_its_best_point():
    result = tm.solve(bilinear, ONES.float(), ONES.float(), tol=1e-12)
    assert (result.reason, result.x.dtype) == ("precision", torch.float32)
    assert result.residual < 1e-5 and result.evaluations < 1500
    assert_near([result.x], [torch.linalg.solve(A, B)], 1e-2)


def test_progress_and_logging(capsys):
    writer = Writer()
    result = tm.solve(bilinear, ONES, ONES, progress=True, writer=writer)
    curve = writer.scalars["solve/residual"]
    assert (curve[1], curve[result.evaluations]) == (1.0, result.residual)
    assert f"{result.evaluations}call" in capsys.readouterr().err


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"tol": -1}, "tol"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"x0": torch.ones(12, dtype=torch.int64)}, "x0"),
        ({"y0": []}, "y0"),
        ({"prox_x": prox.EntropicSimplex()}, "Euclidean"),
        ({"objective": lambda x, y: x * y}, "scalar"),
        ({"objective": lambda x, y: A.sum()}, "computed from"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.solve(**{"objective": bilinear, "x0": ONES, "y0": ONES, **changes})


class Auto(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.y = nn.Parameter(uniform(12)), nn.Parameter(uniform(12))
        groups = [{"params": [self.x]}, {"params": [self.y], "maximize": True}]
        self.opt = tm.AutoExtraGradient(groups, history=5, prox=prox.Simplex())

    def closure(self):
        loss = bilinear(self.x, self.y)
        loss.backward()
        return loss

    def run(self, steps):
        for _ in range(steps):
            self.opt.step(self.closure)
        return self

    def snapshot(self):
        return copy.deepcopy((self.state_dict(), self.opt.state_dict()))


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


def test_distributed_checkpoint(tmp_path):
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


def test_it_leaves_the_gradient_and_goes_on_from_a_point_that_was_moved():
    game = Auto()
    for _ in range(25):
        assert_near([game.run(1).x.grad, game.y.grad], [game.y @ A, A @ game.x - B])
    game.load_state_dict(Auto().state_dict())
    assert_identical(game.run(5).state_dict(), Auto().run(5).state_dict())


def test_it_survives_steps_past_the_solution_and_feeds_the_companions():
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


def test_it_needs_a_closure():
    game = Auto()
    game.closure()
    with pytest.raises(RuntimeError, match=r"step\(closure\)"):
        game.opt.step()
