"""Verdicts and gradients against planted solutions, with every unit changed at random."""

import pytest
import torch

from planted import KINDS, Draws, as_a_users, planted, times
from torch_minmax import prox, solve, solve_batch, solve_vi

DTYPES = pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-3), (torch.float64, 1e-6)])
WRAPS = pytest.mark.parametrize("wrap", [lambda ours: ours, as_a_users], ids=["ours", "a user's"])


@DTYPES
@WRAPS
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("error")
def test_a_batch_is_solved_and_differentiated_in_any_units(kind, wrap, dtype, error, device):
    problems = planted(kind, 7, 16, dtype, decades=5, device=device)
    costs = problems.costs.clone().requires_grad_()
    result = solve_batch(
        lambda x, y: problems.objective(x, y, costs), *problems.starts, *map(wrap, problems.proxes)
    )
    assert result.converged.all() and problems.error(result.x).max() < error
    weights = torch.randn(costs.shape[1], dtype=torch.float64)
    (result.x.cpu() * problems.unit * weights).sum().backward()
    assert (costs.grad - weights @ problems.sensitivity).abs().max() < error


@DTYPES
@WRAPS
@pytest.mark.parametrize("kind", ["dense", "linear", "plain"])
def test_what_solve_calls_converged_is_the_solution_in_any_units(kind, wrap, dtype, error):
    problem = planted(kind, 3, 1, dtype, decades=2)
    result = solve(
        lambda x, y: problem.objective(x, y, problem.costs),
        *problem.starts,
        *map(wrap, problem.proxes),
        max_evaluations=400,
    )
    assert problem.error(result.x) < error if result.converged else wrap is as_a_users


@DTYPES
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_users_set_around_a_centre_or_away_from_zero(unit, dtype, error):
    centre, goal = unit * torch.tensor([[0.7, -0.1], [5.0, 4.0]], dtype=dtype)
    for operator in (
        lambda z, step: centre + prox.L2Ball(9 * unit)(z - centre),
        lambda z, step: z.clamp(3 * unit, 6 * unit),
    ):
        result = solve_vi(lambda z: z - goal.mean(), 0 * goal, operator, max_evaluations=300)
        assert result.converged and (result.z / unit - 4.5).abs().max() < error


@pytest.mark.parametrize("start", [1e-20, 1e6])
def test_a_start_of_the_wrong_size_and_a_loose_constraint_do_no_harm(start):
    points, rows = torch.randn(8, 4), torch.randn(8, 2, 4)

    def lagrangian(x, y):
        violations = times(rows, x) - torch.tensor([1.0, 1e9])
        return (x - points).square().sum(1) + (y * violations).sum(1)

    signs = prox.Box(torch.tensor([-torch.inf, 0]), torch.inf)
    result = solve_batch(lagrangian, torch.full((8, 4), start), torch.zeros(8, 2), prox_y=signs)
    expected = points - times(rows[:, :1].pinverse(), times(rows[:, :1], points) - 1)
    assert result.converged.all() and (result.x - expected).abs().max() < 1e-3


def test_iterates_that_run_away_in_float32_are_not_converged():
    """These LPs are unbounded, and their multipliers can run away too, since the rows sum to 0."""
    draw = Draws(0, 24)
    rows, costs = draw.normal(3, 5).float(), (draw.normal(5) * draw.units(3, 1)).float()
    rows[:, 2] = -2 * rows[:, 0] - rows[:, 1]

    def lagrangian(x, y):
        return (costs * x).sum(1) + (y * (times(rows, x) - 1)).sum(1)

    starts = torch.zeros(24, 5), torch.zeros(24, 3)
    with pytest.warns(RuntimeWarning, match="24 of 24"):
        solve_batch(lagrangian, *starts, prox_y=prox.NonNegative(), max_iterations=70)


def test_a_users_prox_that_is_a_clamp_only_at_the_probes_is_not_taken_for_one():
    def weak_pull(point, step):  # the prox of a penalty on the part of each entry from 1e3 to 1e4
        is_near = (point > 1e3) & (point < 1e4)
        return torch.where(is_near, (point - step).clamp_min(1e3), point)

    start = torch.zeros(2, 2, dtype=torch.float64)
    result = solve_batch(lambda x, y: ((x - 5e3) ** 2 - y**2).sum(1), start, start, weak_pull)
    assert result.converged.all() and (result.x - 4999.5).abs().max() < 1e-3
