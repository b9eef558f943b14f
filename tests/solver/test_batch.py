"""`solve_batch`: its solutions, its gradients, and what it says of unsolved problems."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, nnls

from torch_minmax import prox, solve_batch

pytestmark = pytest.mark.filterwarnings("error")


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def solve_games(games, strategies=None, **options):
    def payoff(x, y):
        return torch.einsum("bi,bij,bj->b", x, games, y)

    starts = (games.new_full(games.shape[:1] + (n,), 1 / n) for n in games.shape[1:])
    strategies = strategies or prox.Simplex()
    return solve_batch(payoff, *starts, strategies, strategies, **options)


def project(points, rows, limits, **options):
    """Solve min ‖x − point‖²/2 subject to rows·x ≤ limits."""

    def lagrangian(x, y):
        violation = (rows @ x[..., None])[..., 0] - limits
        return (x - points).square().sum(1) / 2 + (y * violation).sum(1)

    starts = torch.zeros_like(points), torch.zeros_like(limits)
    return solve_batch(lagrangian, *starts, prox_y=prox.NonNegative(), **options)


def projections(count=6):
    return [3 * randn(count, 4), randn(count, 3, 4, seed=1), randn(count, 3, seed=2).abs()]


def strategy_by_lp(game):
    rows, columns = game.shape
    cost, bounds = np.eye(rows + 1)[-1], [(0, None)] * rows + [(None, None)]
    limits = np.c_[game.T.numpy(), -np.ones(columns)], np.zeros(columns)
    return torch.tensor(linprog(cost, *limits, [1 - cost], [1], bounds).x[:-1])


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_games_of_very_different_scales_match_an_lp_solver(dtype, error):
    games, scales = randn(9, 6, 7), torch.logspace(-8, 8, 9).view(-1, 1, 1)
    result = solve_games((scales * games).to(dtype))
    assert result.converged.all() and result.x.dtype == result.residual.dtype == dtype
    assert (result.x - torch.stack([strategy_by_lp(game) for game in games])).abs().max() < error


def test_an_offset_or_a_forbidden_move_changes_no_strategy():
    game = randn(4, 4)
    games = torch.cat([game, game[:1] + 10]).repeat(3, 1, 1)
    games[1] += 1e5
    games[2, -1] = 1e6
    result = solve_games(games)
    assert result.converged.all()
    assert (result.x[:, :4] - strategy_by_lp(game)).abs().max() < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("strategies", [prox.Simplex(), prox.Entropy(0.5)])
def test_a_move_that_is_masked_by_a_billion_changes_no_strategy(strategies, dtype):
    games = (0.3 * randn(4, 3, 3) + 2 * torch.eye(3)).to(dtype)
    result = solve_games(torch.cat([games, torch.full((4, 1, 3), 1e9)], 1), strategies)
    assert result.converged.all()
    assert (result.y - solve_games(games, strategies).y).abs().max() < 1e-4


def test_a_large_offset_does_not_stall_games_in_float64():
    games = 0.3 * randn(8, 3, 3) + 2 * torch.eye(3)
    assert (solve_games(games + 1e5).x - solve_games(games).x).abs().max() < 1e-7


def test_a_stationary_point_of_the_wrong_kind_gives_a_warning():
    hessians = torch.tensor([[[2.0, 1], [1, 2]], [[1, 2], [2, 1]], [[-1, 0], [0, -1]]])

    def objective(x, y):
        return (x * (hessians @ x[..., None])[..., 0] / 2 - y.square()).sum(1)

    with pytest.warns(RuntimeWarning, match=r"2 of 3 problems, such as \[1, 2\], are not convex"):
        solve_batch(objective, *torch.zeros(2, 3, 2), prox.Box(-5, 5))
    # This penalty makes all three convex.
    assert solve_batch(objective, *torch.zeros(2, 3, 2), prox.SquaredL2(3.0)).converged.all()


def test_the_warning_on_unsolved_problems_names_a_prox_of_the_users():
    with pytest.warns(RuntimeWarning, match="not solved.*check that prox_y, at"):
        solve_batch(quadratic, *torch.ones(2, 2, 1), None, lambda y, _: y / 2, max_iterations=5)


def test_qps_of_very_different_scales_match_a_qp_solver():
    points, rows, limits = projections(7)
    sizes, units = torch.logspace(-6, 6, 7)[:, None], torch.tensor([1e-4, 1, 1e4])
    result = project(sizes * points, rows * units[:, None], sizes * limits * units)
    assert result.converged.all()
    for x, point, a, b in zip(result.x / sizes, points, rows, limits, strict=True):
        # The dual problem is non-negative least squares.
        dual = nnls(a.T.numpy(), (point - a.pinverse() @ b).numpy())[0]
        assert torch.allclose(x, point - a.T @ torch.tensor(dual), atol=1e-6)


def test_a_quantal_response_equilibrium_is_a_fixed_point_of_softmax():
    games = randn(5, 4, 3)
    result = solve_games(games, prox.Entropy(0.05))
    assert torch.allclose(result.x, (-(games @ result.y[..., None])[..., 0] / 0.05).softmax(1))
    assert torch.allclose(result.y, ((result.x[:, None] @ games)[:, 0] / 0.05).softmax(1))


def gradcheck(layer, *data):
    def both_players(*leaves):
        result = layer(*leaves)
        return torch.cat([result.x.flatten(), result.y.flatten()])

    leaves = [tensor.requires_grad_() for tensor in data]
    return torch.autograd.gradcheck(both_players, leaves, eps=1e-5, atol=1e-5, fast_mode=True)


def test_gradcheck_on_games_and_qps():
    assert gradcheck(lambda games: solve_games(games, tol=1e-12), randn(4, 3, 4))
    assert gradcheck(lambda *data: project(*data, tol=1e-12), *projections())


ALLOWED = {
    "none": None,
    "Box": prox.Box(-0.3, torch.tensor([0.2, 0.4, 0.6, 0.8])),
    "NonNegative": prox.NonNegative(),
    "Simplex": prox.Simplex(),
    "Entropy": prox.Entropy(0.3),
    "L1": prox.L1(0.5),
    "L1Ball": prox.L1Ball(1.0, dim=-1),
    "L2Ball": prox.L2Ball(0.7, dim=-1),
    "BoxHyperplane": prox.BoxHyperplane(0, 0.6, torch.tensor([1.0, 2, 1, 1]), 1.0),
    "SquaredL2": prox.SquaredL2(2.0, within=prox.Simplex()),
    "GroupL1": prox.GroupL1(0.5, dim=-1),
    "the user's own": lambda point, step: point / (1 + step),
}


@pytest.mark.parametrize("name", ALLOWED)
def test_each_prox_gives_its_own_fixed_point_and_passes_gradcheck(name):
    shape = 3, 4

    def layer(targets):
        def objective(x, y):
            pull = (x - targets).square() / 2 + x * y - y.square() / 2
            return pull.flatten(1).sum(1)

        return solve_batch(objective, *torch.zeros(2, *shape).double(), ALLOWED[name], tol=1e-11)

    # The best reply is y = x, so x minimises ‖x − targets/2‖² plus the prox's penalty.
    targets, operator = 2 * randn(*shape), ALLOWED[name] or (lambda point, step: point)
    expected = torch.stack([operator(target / 2, 0.5) for target in targets])
    assert torch.allclose(layer(targets).x, expected, atol=1e-8)
    assert gradcheck(layer, targets)


def test_a_gradient_reaches_a_tensor_that_the_users_prox_holds():
    def layer(limits):
        def objective(x, y):
            return ((x - 1).square() - y.square()).sum(1)

        start = torch.zeros_like(limits)
        return solve_batch(objective, start, start, lambda x, step: x.minimum(limits), tol=1e-12)

    assert gradcheck(layer, 1 + randn(3, 2))


@pytest.mark.parametrize("fault", ["infeasible", "nan", "inf"])
def test_a_bad_problem_is_marked_and_changes_no_other(fault):
    good, bad = ([tensor.requires_grad_() for tensor in projections()] for _ in range(2))
    with torch.no_grad():
        if fault == "infeasible":
            bad[1][2, 1], bad[2][2] = -bad[1][2, 0], -1
        else:
            bad[1][2, 0, 0] = float(fault)
    with pytest.warns(RuntimeWarning, match=r"1 of 6 problems .* \[2\]") as caught:
        result = project(*bad, max_iterations=40)
    assert caught[0].filename == __file__
    expected, others = project(*good), torch.arange(6) != 2
    assert torch.equal(result.converged, others)
    assert torch.allclose(result.x[others], expected.x[others], atol=1e-12)
    (result.x.sin().sum() + expected.x.sin().sum()).backward()
    for found, right in zip(bad, good, strict=True):
        assert not found.grad[2].any() and torch.allclose(found.grad[others], right.grad[others])


def test_a_problem_with_nan_does_not_spoil_the_gradient_of_a_shared_weight():
    weight, points = torch.ones((), dtype=torch.float64, requires_grad=True), randn(3, 2)
    points[1] = torch.nan

    def objective(x, y):
        return ((x - weight).square() / 2 + (points * x).square() / 2 - y.square()).sum(1)

    with pytest.warns(RuntimeWarning, match="1 of 3"):
        result = solve_batch(objective, *torch.zeros(2, 3, 2).double())
    result.x.sum().backward()
    assert weight.grad.item() == pytest.approx((1 / (1 + points**2)).nansum().item())


def test_too_few_rounds_and_an_unbounded_problem_are_not_called_converged():
    with pytest.warns(RuntimeWarning, match="max_iterations"):
        assert not solve_games(randn(3, 8, 8), max_iterations=1).converged.any()
    with pytest.warns(RuntimeWarning, match="2 of 2"):
        solve_batch(lambda x, y: (x - y.square()).sum(1), *torch.zeros(2, 2, 1))


def test_the_gradient_is_finite_and_warns_where_the_solution_is_not_unique():
    games = torch.stack([torch.zeros(4, 3), randn(2, 3).float().repeat(2, 1)]).requires_grad_()
    result = solve_games(games)
    with pytest.warns(RuntimeWarning, match="2 of 2 problems.*not unique"):
        (result.x * torch.arange(4)).sum().backward()
    assert result.converged.all() and games.grad.abs().max() < 100


def quadratic(x, y):
    return ((x - 1).square() + x * y - y.square()).sum(1)


@pytest.mark.parametrize(
    ("objective", "operator", "message"),
    [
        (lambda x, y: quadratic(x - 0.1 * x.mean(0), y), None, "objective couples.*use solve"),
        (lambda x, y: quadratic(x, y.roll(1, 0)), None, "objective couples"),
        (lambda x, y: quadratic(x, y).sum(), None, "one value for each of the 4 problems"),
        (quadratic, prox.L2Ball(1.0), "prox_x=L2Ball couples.*dim"),
        (quadratic, prox.Simplex(dim=0), "prox_x=Simplex couples"),
        (quadratic, prox.SpectralBall(1.0), "prox_x=SpectralBall couples"),
        (quadratic, prox.Halfspace(torch.ones(3), 1), "prox_x=Halfspace couples"),
        (quadratic, prox.Hyperplane(torch.ones(3), 1), "prox_x=Hyperplane couples"),
        (quadratic, prox.EntropicSimplex(), r"EntropicSimplex.*prox\.Simplex"),
        (quadratic, lambda x, step: x / x.norm().clamp_min(1), "prox_x couples"),
        (quadratic, lambda x, step: x.detach().clamp_min(0), "prox_x must be .* differentiable"),
    ],
)
def test_what_cannot_be_solved_problem_by_problem_is_refused(objective, operator, message):
    with pytest.raises(ValueError, match=message):
        solve_batch(objective, *torch.zeros(2, 4, 3), operator)


def test_bad_starts_and_sizes_are_refused():
    with pytest.raises(TypeError, match="y0 must be a float32 or float64"):
        solve_batch(quadratic, torch.zeros(2, 1), torch.zeros(2, 1).half())
    with pytest.raises(ValueError, match="batch as their first dimension"):
        solve_batch(quadratic, torch.zeros(2, 1), torch.zeros(3, 1))
    with pytest.raises(ValueError, match="would not fit; use solve"):
        solve_batch(quadratic, *torch.zeros(2, 2, 50_000))
    assert solve_batch(quadratic, *torch.zeros(2, 0, 3)).x.shape == (0, 3)


def test_a_second_derivative_is_refused():
    games = randn(2, 3, 3).requires_grad_()
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(solve_games(games).x.square().sum(), games, create_graph=True)


def test_the_callers_graph_and_gradients_are_left_alone():
    weights, calls = randn(2, 3, 3).requires_grad_(), []
    games = weights.exp()
    games.register_hook(calls.append)
    result = solve_games(games)
    assert weights.grad is None and not calls
    (0 * result.x.sum() + games.sum()).backward()
    assert torch.allclose(weights.grad, games) and len(calls) == 1


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_mode_does_not_change_the_solutions(mode):
    games = randn(3, 4, 4).float().requires_grad_()
    expected = solve_games(games).x
    with mode():
        result, wants_gradients = solve_games(games * 1), torch.is_grad_enabled()
    assert torch.equal(result.x, expected) and result.x.requires_grad == wants_gradients


def test_it_waits_for_the_device_at_most_once_for_each_newton_step_or_trial_point(monkeypatch):
    counts = {"waits": 0, "steps": 0, "points": 0}

    def count(owner, name, key):
        def counted(*args, function=getattr(owner, name), **kwargs):  # noqa: B008
            counts[key] += 1
            return function(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)

    for name in "tolist", "item", "__bool__", "__int__", "__float__", "nonzero":
        count(torch.Tensor, name, "waits")
    count(torch.linalg, "solve_ex", "steps")
    count(torch, "einsum", "points")
    solve_games(randn(50, 4, 4))
    # A round waits before its first Newton step, after each, and after its trial point. The
    # checks of the solutions wait four times in all.
    assert 0 < counts["waits"] <= counts["steps"] + 2 * counts["points"] + 4
