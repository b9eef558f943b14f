"""Large problems with one strongly convex player, and the progress that they report."""

import pytest
import torch

import torch_minmax as tm
from cases import Writer, assert_identical, assert_near
from small_saddles import randn
from torch_minmax import prox
from torch_minmax.solver._model.problem import Problem
from torch_minmax.solver._search import accelerated
from torch_minmax.solver._stopping import kkt_error

# Total-variation denoising of a square, with 3,468 variables.
NOISY = 1 + torch.nn.functional.pad(torch.ones(18, 18).double(), [8] * 4) + 0.2 * randn(34, 34)
Y0, BALL = torch.zeros(2, 34, 34, dtype=torch.float64), prox.L2Ball(0.1, dim=0)


def differences(x):
    return torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x])


def denoising(x, y):
    return (x - NOISY.to(x)).square().sum() / 2 + (y * differences(x)).sum()


def relative_gap(x, y):
    best_x = NOISY - (y[0].roll(1, 0) - y[0] + y[1].roll(1, 1) - y[1])
    primal = (x - NOISY).square().sum() / 2 + 0.1 * differences(x).norm(dim=0).sum()
    return 1 - denoising(best_x, y) / primal


@pytest.mark.parametrize("variant", ["float32", "swapped, in other units", "modulus in the prox"])
def test_denoising_is_accelerated(variant):
    options = {"tol": 0, "max_evaluations": 300}
    if variant == "float32":
        result = tm.solve(denoising, NOISY.float(), Y0.float(), None, BALL, **options)
        x, y = result.x.double(), result.y.double()
    elif variant == "modulus in the prox":

        def objective(x, y):
            return (y * differences(x)).sum() - (x * NOISY).sum()

        result = tm.solve(objective, NOISY, Y0, prox.SquaredL2(1), BALL, **options)
        x, y = result.x, result.y
    else:
        result = tm.solve(
            lambda y, x: -1e4 * denoising(x / 255, y), Y0, 255 * NOISY, BALL, **options
        )
        x, y = result.y / 255, result.x
    assert relative_gap(x, y) < 2e-6


@pytest.mark.parametrize("factor", [1e-4, 1.0, 1e4])
def test_a_wrong_modulus_does_not_cost_convergence(factor, monkeypatch):
    """The nearest point to `target` at which each pair of entries sums to 1."""
    step, target, steps = accelerated._step, randn(2, 1100), []

    def misled(state, problem, epoch):
        epoch.modulus = factor / 2
        return steps.append(1) or step(state, problem, epoch)

    def objective(x, y):
        return (x - target).square().sum() / 2 + y @ (x.sum(0) - 1)

    monkeypatch.setattr(accelerated, "_step", misled)
    result = tm.solve(objective, 0 * target, 0 * target[0], max_evaluations=1500)
    assert result.converged and steps
    assert_near([result.x], [target - (target.sum(0) - 1) / 2], 1e-6)


def test_the_reported_error_falls_and_a_rough_tol_stops_early():
    writer, seen = Writer(), []
    players = denoising, NOISY, Y0, None, BALL
    result = tm.solve(*players, 1e-4, 1000, writer=writer, callback=seen.append)
    errors = [each.residual for each in seen]
    assert result.converged and result.evaluations < 600 and relative_gap(result.x, result.y) < 1e-5
    assert errors == sorted(errors, reverse=True) and len(set(errors)) > 3
    assert errors[3] < 0.5 and errors[-1] < 1e-2
    assert list(writer.scalars["solve/residual"].values())[:-1] == pytest.approx(errors)
    assert_identical([result.x], [tm.solve(*players, 1e-4, 1000).x])


def test_a_stopped_solve_returns_the_last_error_that_it_showed():
    seen = []
    result = tm.solve(
        denoising, NOISY, Y0, None, BALL, callback=lambda r: seen.append(r) or seen[3:]
    )
    assert result.reason == "stopped" and result.residual == seen[-1].residual < 0.5


@torch.no_grad()
def test_chance_cancellations_among_many_rows_do_not_inflate_the_error():
    """Each of the 60,000 conditions has two equal terms, and is off by 1e-5 of their sum."""
    z = torch.ones(30_000, 2, dtype=torch.float64, requires_grad=True)
    turn = torch.tensor([[1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)

    def call():
        z.grad = (z.detach() - 1) @ turn + 2e-5

    problem = Problem([{"params": [z], "prox": None, "maximize": False}], call)
    point = problem.point_at(problem.read().detach())
    scales = kkt_error.measured_scales(problem, *point, 0.0, 1e-3)
    assert 0.5e-5 < scales.kkt_error(problem, *point) < 3e-4
    assert problem.evaluations <= 1 + kkt_error.calls_to_measure(problem)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_large_stack_of_balls_is_projected_as_its_pieces_are(size):
    point = (size * randn(2, 5000) * (randn(5000, seed=1) > 0)).float()
    assert_near([BALL(point)], [torch.cat([BALL(piece) for piece in point.split(500, 1)], 1)], 1e-7)
