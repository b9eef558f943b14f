"""`solve`, against closed forms and an LP solver."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch import nn

import torch_minmax as tm
from cases import Writer, assert_identical, assert_near
from oracles import game_solution
from small_saddles import ONES, SIMPLICES, A, B, bilinear, randn, uniform
from support.convergence import linear, rescaled
from torch_minmax import prox


def test_an_ill_conditioned_bilinear_problem(device):
    calls, start = [], ONES.to(device)
    result = tm.solve(lambda x, y: calls.append(1) or bilinear(x, y), start, start)
    assert (result.converged, result.reason) == (True, "converged")
    assert result.evaluations == len(calls) < 150
    assert_near([result.x, result.y], [torch.linalg.solve(A, B), 0 * B], 1e-5)
    assert torch.equal(start.cpu(), torch.ones_like(ONES))


@pytest.mark.parametrize("history", [0, 1, 20])
def test_a_matrix_game_agrees_with_the_lp(history):
    game, start = A[:8], (uniform(8), uniform(12))
    result = tm.solve(lambda x, y: x @ game @ y, *start, *SIMPLICES, history=history)
    assert_near([result.x, result.y], game_solution(game), 1e-6)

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
    result = tm.solve(objective, ONES, ONES, **{"max_evaluations": 6000, **options})
    assert result.reason in reasons
    assert result.evaluations <= most
    if result.converged:  # Then autograd must find the point stationary.
        x, y = result.x.requires_grad_(), result.y.requires_grad_()
        assert torch.cat(torch.autograd.grad(objective(x, y), [x, y])).norm() < 1e-100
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
def test_bad_arguments_are_refused_by_name(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.solve(**{"objective": bilinear, "x0": ONES, "y0": ONES, **changes})


@pytest.mark.parametrize("seeds", [range(160, 172), range(1000, 1012)])
def test_no_false_verdict_in_random_units(seeds):
    verdicts = [rescaled.trial(seed, 1000) for seed in seeds]
    assert not [verdict for verdict in verdicts if verdict.is_false]
    assert sum(verdict.reason == "converged" for verdict in verdicts) >= 2


@pytest.mark.parametrize("start", [0.0, 1e9])
@pytest.mark.parametrize("profit", [1.0, 1e10])
def test_neither_a_far_start_nor_a_large_profit_hides_infeasibility(start, profit):
    def objective(x, y):  # x₀ − x₁ ≥ 1 and ≤ 0, beside x₂ ≤ 1
        return y @ torch.stack([1 - x[0] + x[1], x[0] - x[1], x[2] - 1]) - profit * x[2]

    result = tm.solve(objective, [start] * 3, [0, 0, 0], *[prox.NonNegative()] * 2, None, 600)
    assert not result.converged and result.residual > 1e-6


def test_convergence_does_not_depend_on_the_start():
    first = tm.solve(regression, ONES[:3], ONES)
    again = tm.solve(regression, first.x, first.y)
    assert again.converged and again.residual == first.residual and again.evaluations <= 10


@pytest.mark.parametrize("budget", [1, 2, 5, 9, 17, 30])
def test_any_budget_is_kept_and_no_verdict_rests_on_an_estimate(budget):
    far = [1e9, 1e9]  # where the large terms of x₀ − x₁ = 1 hide its error from a cheap look
    result = tm.solve_vi(
        lambda z: (z[0] - z[1] - 1) * torch.tensor([1, -1]), far, None, None, budget
    )
    assert result.evaluations <= budget
    assert not result.converged or abs(result.z[0] - result.z[1] - 1) < 1e-3


def regression(x, y, units=1.0):
    return y @ (A[:, :3].to(x) @ (x * units) - B.to(x)) - y @ y / 2


@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_every_coordinate_is_right_in_its_own_unit(dtype, error):
    units = torch.tensor([1e-4, 1, 1e4], dtype=dtype)
    start = ONES.to(dtype)
    result = tm.solve(partial(regression, units=units), start[:3], start, max_evaluations=3000)
    assert result.converged
    assert_near(
        [result.x * units], [torch.linalg.lstsq(A[:, :3], B[:, None]).solution[:, 0]], error
    )


def test_a_badly_scaled_lp_against_highs():
    lp = linear.badly_scaled(np.random.default_rng(0), 0.5)
    problem, (c, G, h) = lp.lagrangian(), map(torch.tensor, lp[:3])
    sets = problem.x_set.operator, problem.y_set.operator
    result = tm.solve(
        lambda x, y: c @ x + y @ (G @ x - h), problem.x0, problem.y0, *sets, None, 5000
    )
    assert result.converged
    assert (c @ result.x).item() == pytest.approx(linprog(*lp[:3]).fun, rel=1e-6)


def test_a_batch_of_games_on_different_scales():
    games, start = randn(6, 3, 3), torch.full((6, 3), 1 / 3).double()
    scaled = games * torch.logspace(-5, 5, 6)[:, None, None]
    result = tm.solve(
        lambda x, y: torch.einsum("bi,bij,bj", x, scaled, y), start, start, *SIMPLICES, None, 4000
    )
    assert result.converged and tm.metrics.duality_gap(games, result.x, result.y).max() < 1e-6


@pytest.mark.parametrize("start", [1e-150, 1e-8, 1e8])
def test_a_first_step_far_from_the_first_guess(start):
    result = tm.solve(lambda x, y: x**2 + x * y - y**2, start, start, max_evaluations=500)
    assert result.converged and result.x == result.y == 0
    barrier = tm.solve(
        lambda x, y: x - x.log() - y**2,
        min(max(start, 1e-9), 1e-3),
        0,
        prox.Box(1e-9, 1e9),
        None,
        None,
        3000,
    )
    assert barrier.converged and barrier.x.item() == pytest.approx(1)


def test_a_solution_at_zero_among_terms_that_cancel():
    centred = B - B.mean()
    result = tm.solve(lambda x, y: (x[0] - centred).square().mean() + y * (x[1] - 1), [1, 3], 1)
    assert result.reason in ("converged", "precision")  # the gradient of x₀ is all rounding error
    assert_near([result.x, result.y], [[0, 1], 0], 1e-7)


def test_arrays_and_numbers_as_starts():
    start = np.arange(6, dtype=np.int32)[::-2]
    result = tm.solve(regression, start, [1] * 12)
    assert result.converged and result.x.dtype == result.y.dtype == torch.float64
    assert start.tolist() == [5, 3, 1]


def test_solve_vi_with_a_prox_for_each_player_and_a_numpy_field():
    """A monotone field that is no gradient, around a chosen solution."""
    matrix = (A - A.T + torch.eye(12))[:6, :6].numpy()
    answer, push = np.array([0.25, 0.75, 0, 2, -1, 3]), np.array([1, 1, 2, 0, 0, 0])

    def field(zs):
        return np.split(matrix @ (torch.cat(zs).numpy() - answer) + push, [2, 4])

    result = tm.solve_vi(field, [np.ones(2)] * 3, [prox.Simplex(), prox.NonNegative(), None])
    assert result.converged
    assert_near([torch.cat(result.z)], [answer], 1e-6)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"prox": [None, None]}, "one for each"),
        ({"field": lambda z: z[:1]}, "field returned shape"),
        ({"field": lambda z: None}, "field returned NoneType"),
        ({"z0": "start"}, "z0"),
        ({"z0": [[1, 2], [3]]}, "z0 has rows"),
        ({"history": -1}, "history"),
    ],
)
def test_bad_arguments_of_solve_vi(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.solve_vi(**{"field": lambda z: z, "z0": ONES, **changes})
