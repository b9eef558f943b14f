"""`time_limit`, `callback` and Ctrl-C."""

import warnings

import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import assert_identical, assert_near
from small_saddles import ONES, A, B, bilinear
from torch_minmax.solver import _supervisor


def gradient_norm(result):
    return torch.cat([result.y @ A, A @ result.x - B]).norm()


START = torch.cat([ONES @ A, A @ ONES - B]).norm()


@pytest.mark.parametrize("limit", [0, 25])
def test_time_limit_ends_the_solve(limit, monkeypatch):
    """On a clock that counts the calls."""
    calls = []
    monkeypatch.setattr(_supervisor.time, "monotonic", lambda: len(calls))
    result = tm.solve(lambda x, y: calls.append(1) or bilinear(x, y), ONES, ONES, time_limit=limit)
    assert (result.reason, result.converged) == ("time_limit", False)
    assert result.evaluations == len(calls) == max(limit, 1)
    assert gradient_norm(result) < START / 2 or not limit


def test_a_callback_may_keep_its_results_and_changes_nothing():
    model, seen = nn.Linear(12, 1, bias=False).double(), []

    def solved(**options):
        return tm.solve(lambda x, y: bilinear(x.weight[0], y[0]), model, [ONES], **options)

    watched = solved(callback=lambda result: seen.append((result, result.x.weight.clone())))
    assert_identical(
        [watched.x.weight, watched.evaluations], [solved().x.weight, solved().evaluations]
    )
    assert all(torch.equal(result.x.weight, copy) for result, copy in seen)
    assert {result.reason for result, _ in seen} == {"running"} and len(seen) > 1
    stopped = solved(callback=lambda result: result.evaluations >= 20)
    assert (stopped.reason, stopped.evaluations) == ("stopped", 21)


@pytest.mark.parametrize("count", [1, 30])
def test_an_interrupt_carries_the_best_point(count):
    calls = []

    def field(z):
        calls.append(1)
        if len(calls) == count:
            raise KeyboardInterrupt
        return [z[1] @ A, B - A @ z[0]]

    with pytest.raises(KeyboardInterrupt) as caught:
        tm.solve_vi(field, [ONES, ONES])
    result = caught.value.result
    assert (result.reason, result.evaluations) == ("stopped", count - 1)
    assert torch.cat(field(result.z)).norm() <= START / min(count, 2)


@pytest.mark.parametrize("name, value", [("time_limit", -1), ("time_limit", "1"), ("callback", 3)])
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        tm.solve(bilinear, ONES, ONES, **{name: value})


@pytest.mark.parametrize(
    "ambient",
    [
        torch.inference_mode,
        torch.no_grad,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_ambient_settings_do_not_reach_the_solver(ambient):
    matrix, target = A.float() * torch.logspace(0, 2, 12), B.float()

    def solved():
        def objective(x, y):
            return (y * ((matrix * x).sum(1) - target)).sum()

        return tm.solve(objective, target, target, history=1, max_evaluations=400)

    with ambient():
        inside = solved()
    assert_near([inside.x, inside.evaluations], [solved().x, solved().evaluations], 0)


def test_a_player_without_a_gradient_gives_a_warning():
    start = torch.zeros(1, 2, dtype=torch.float64)
    for solver in tm.solve, tm.solve_batch:
        with pytest.warns(RuntimeWarning, match="y got no gradient.*copy of y0") as caught:
            solver(lambda x, y: ((x - 1) ** 2 + x * start).sum(1), start, start)
        assert caught[0].filename == __file__
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert solver(lambda x, y: ((x - 1) ** 2).sum(1), start, start[:, :0]).converged


def test_a_kink_in_float32_is_not_taken_for_rounding_error():
    """From x₁ = x₂ the cost rises along each axis, and yet it falls towards (3, 3)."""
    x, y = torch.ones(2, requires_grad=True), torch.zeros(1, requires_grad=True)

    def cost(x):
        return 5 * (x[0] - x[1]).abs() + (x - 3).square().sum()

    result = tm.solve(lambda x, y: cost(x) - y * y, x, y, max_evaluations=200)
    assert not result.converged or cost(result.x) < 1e-3


def test_a_fit_to_raw_dates_is_converged_only_if_it_is_right():
    dates = 2e9 + 2000 * torch.arange(30, dtype=torch.float64)
    values, start = torch.linspace(3, 9, 30, dtype=torch.float64), [1e-5, -2e4 + 5.7]

    def errors(x):
        return x[0] * dates + x[1] - values

    result = tm.solve(lambda x, y: errors(x).square().mean() - y * y, start, 0, max_evaluations=300)
    assert not result.converged or errors(result.x).abs().max() < 0.01


def test_a_solution_with_many_variables_is_recognised():
    """Among so many conditions, some have terms that cancel in every random probe."""
    targets = torch.randn(50_000, dtype=torch.float64)
    x, y = targets * (1 / 3), targets * (-2 / 3)
    result = tm.solve(
        lambda x, y: x @ x + y @ (x - targets) - y @ y / 2, x, y.nextafter(x), max_evaluations=19
    )
    assert result.converged
