"""Problems that no scaling mends, which the Newton phase solves."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

import torch_minmax as tm
from cases import assert_near
from oracles import game_solution
from small_saddles import randn, uniform
from support.convergence import rescaled
from support.convergence.problems import RAW_FAMILIES
from torch_minmax import prox
from torch_minmax.prox._wrappers import as_operator
from torch_minmax.solver._model.prox_jacobian import jacobian_by_probing
from torch_minmax.solver._newton import dense, differences

POSITIVE = prox.NonNegative()


def correlated(size, condition, seed=0):
    left, right = (torch.linalg.qr(randn(size, size, seed=seed + k)).Q for k in (0, 1))
    return left * torch.logspace(0, -np.log10(condition), size).double() @ right


def clip_in_numpy(point, step):
    return torch.from_numpy(point.numpy().clip(-1, 1))


@pytest.mark.parametrize("box", [prox.Box(-1, 1), lambda z, step: z.clamp_(-1, 1), clip_in_numpy])
def test_bounded_least_squares_on_correlated_columns(box, device):
    A, b = correlated(30, 1e3).to(device), randn(30, seed=5).to(device) / 100
    if device != "cpu" and box is clip_in_numpy:
        pytest.skip("NumPy has no GPU")
    result = tm.solve(lambda x, y: y @ (A @ x - b) - y @ y / 2, 0 * b, 0 * b, box, None, None, 600)
    assert result.converged
    assert_near([result.x], [lsq_linear(A.cpu(), b.cpu(), (-1, 1), "bvls", tol=1e-14).x], 1e-4)


def test_only_a_slow_and_small_problem_builds_a_jacobian(monkeypatch):
    bought, jacobian = [], differences.columns
    monkeypatch.setattr(differences, "columns", lambda *a: bought.append(1) or jacobian(*a))

    def solved(condition):
        A, b = correlated(40, condition), randn(40, seed=3)
        return tm.solve_vi(lambda z: A @ (z @ A) - b, 0 * b, None, None, 600, history=3).converged

    assert solved(2) and not bought
    assert solved(1e3) and len(bought) == 1
    monkeypatch.setattr(dense, "LARGEST", 39)
    assert not solved(1e3) and len(bought) == 1


def test_a_game_with_nearly_equal_strategies():
    game = randn(20, 25) / 1e3 + randn(20, 2) @ randn(2, 25, seed=1)
    players = uniform(20), uniform(25), prox.Simplex(), prox.Simplex()
    result = tm.solve(lambda x, y: x @ game @ y, *players, max_evaluations=600)
    assert result.converged
    assert_near([result.x, result.y], game_solution(game), 1e-5)


def test_robust_logistic_regression_on_raw_features():
    problem = RAW_FAMILIES["raw robust logistic"](np.random.default_rng(0), 0.5)
    result = tm.solve_vi(
        lambda z: problem.field(*(part.numpy() for part in z)),
        [problem.x0, problem.y0],
        [None, prox.Simplex()],
        max_evaluations=1000,
    )
    slope, negated_losses = problem.field(*(part.numpy() for part in result.z))
    assert result.converged and abs(slope).max() < 1e-5
    assert negated_losses @ result.z[1].numpy() == pytest.approx(negated_losses.min(), rel=1e-6)


def spread_lp(seed):
    """Feasible and bounded, with entries too far apart for any scaling."""
    rng = np.random.default_rng(seed)
    while True:
        A = rng.choice([-1, 0, 0, 1], (5, 6)) * 10 ** rng.uniform(-4, 4, (5, 6))
        c, b = -(10 ** rng.uniform(-2, 2, 6)), 10 ** rng.uniform(-2, 4, 5)
        if (exact := linprog(c, A, b)).success:
            return c, A, b, exact.fun


@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_lps_with_spread_coefficients_are_solved_and_never_called_infeasible(dtype, error):
    solved = 0
    for seed in range(6):
        c, A, b, cost = (torch.tensor(part, dtype=dtype) for part in spread_lp(seed))

        def lagrangian(x, y, c=c, A=A, b=b):
            return c @ x + y @ (A @ x - b)

        result = tm.solve(lagrangian, 0 * c, 0 * b, POSITIVE, POSITIVE, None, 800)
        assert result.reason in ("converged", "max_evaluations")
        assert not result.converged or abs(c @ result.x / cost - 1) < error
        solved += result.converged
    assert solved >= (6 if dtype == torch.float64 else 3)


def test_programs_in_random_units_are_solved_or_shown_to_have_no_solution():
    verdicts = [rescaled.trial(seed, 800) for seed in range(3000, 3018)]
    assert not [verdict for verdict in verdicts if verdict.is_false]
    assert all(verdict.reason == "converged" for verdict in verdicts if verdict.solvable)
    assert sum(verdict.reason == "diverged" for verdict in verdicts) >= 2


def test_a_gradient_that_is_nan_at_one_corner_does_not_block_the_way():
    """min 30·x subject to ‖x‖ + 5 ≤ 3·x, whose first steps lead to 0."""
    result = tm.solve(
        lambda x, y: 30 * x[0] + 90 * x[1] + y[0] * ((x @ x).sqrt() + 5 - 3 * x[0]),
        *([1, 1], [0], POSITIVE, POSITIVE),
    )
    assert result.converged
    assert_near([result.x, result.y], [[2.5, 0], [15]], 1e-6)


@pytest.mark.parametrize("constant", [0.0, 1e-17])
def test_a_solution_is_recognised_where_all_terms_of_a_row_vanish(constant):
    """The second row is x₁ + x₂ = constant, which for 1e-17 cannot quite be met with x ≥ 0."""

    def objective(x, y):
        return x.sum() + y[0] * (1 - x[0] - x[1] / 2 - x[2] / 3) + y[1] * (x[1] + x[2] + constant)

    result = tm.solve(objective, [1, 1e-15, 3e-16], [1, 0.5], POSITIVE, None, None, 300)
    assert result.converged and (constant or result.evaluations < 15)
    assert_near([result.x], [[1, 0, 0]], 1e-8)


@pytest.mark.parametrize(
    "operator, dims",
    [
        (prox.L1(0.3), ()),
        (prox.Simplex(0), (0,)),
        (prox.L2Ball(1.5, 1), (1,)),
        (prox.GroupL1(1.0, 0), (0,)),
        (prox.L1Ball(2), None),
        (prox.BoxHyperplane(0, 1, torch.ones(3, 4), 2), None),
        (prox.SpectralBall(1), None),
        (prox.Polyhedron(randn(5, 12, seed=1), torch.zeros(5)), None),
    ],
    ids=repr,
)
def test_the_jacobian_of_a_prox_predicts_its_change(operator, dims):
    point, move = randn(3, 4), 1e-6 * randn(3, 4, seed=2)
    slope = jacobian_by_probing(operator, point, 1.0, dims)
    change = (operator(point + move, 1.0) - operator(point, 1.0)).flatten()
    assert_near([(slope if slope.dim() == 2 else slope.diag()) @ move.flatten()], [change], 1e-10)


def test_the_jacobian_of_a_prox_that_works_in_place_outside_autograd():
    @torch.no_grad()
    def clamp(point, step):
        return point.clamp_(min=0)

    found = jacobian_by_probing(
        as_operator(clamp), torch.tensor([-1.0, 2.0], dtype=torch.float64), 1.0, None
    )
    torch.testing.assert_close(found, torch.tensor([0.0, 1.0]).double().diag())


def test_the_jacobian_of_a_users_prox_is_exact_on_entries_of_very_different_sizes():
    point = torch.tensor([1e8, 1e-3, -1e-3], dtype=torch.float64)
    jacobian = jacobian_by_probing(as_operator(lambda z, step: z.clamp_min(0)), point, 1.0, None)
    assert torch.equal(jacobian, (point > 0).double().diag())
