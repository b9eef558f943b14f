"""The Newton phase for one small player against a large one."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_minmax as tm
from cases import assert_near
from small_saddles import randn, uniform
from torch_minmax import prox
from torch_minmax.solver._model.problem import Problem
from torch_minmax.solver._newton import differences, reduced, tall

ROWS = 3000
FEATURES = (3 + randn(ROWS, 1) + 0.02 * randn(ROWS, 5, seed=1)) * torch.logspace(-2, 2, 5)
TARGET = FEATURES @ torch.logspace(2, -2, 5).double() + randn(ROWS, seed=2) ** 3
X0, Y0 = 0 * FEATURES[0], 0 * TARGET


def regression(x, y):
    return y @ (FEATURES.to(x) @ x - TARGET.to(x))


@pytest.fixture
def built(monkeypatch):
    """The shapes of the Jacobians that are measured."""
    shapes, columns = [], differences.columns
    monkeypatch.setattr(
        differences, "columns", lambda *a: shapes.append(a[-1].shape) or columns(*a)
    )
    return shapes


@pytest.fixture(scope="module")
def least_deviation():
    basis = np.linalg.qr(FEATURES.numpy())[0].T
    return -linprog(
        -TARGET.numpy(), A_eq=basis, b_eq=np.zeros(5), bounds=(-1, 1), options={"presolve": False}
    ).fun


@pytest.mark.parametrize("variant", ["plain", "swapped", "float32", "a user's prox", "solve_vi"])
def test_median_regression_against_highs(variant, least_deviation):
    box = (lambda y, _: y.clamp(-1, 1)) if variant == "a user's prox" else prox.Box(-1, 1)
    if variant == "swapped":
        result = tm.solve(lambda y, x: -1e-5 * regression(x, y), Y0, X0, box, None, None, 300)
        fit = result.y
    elif variant == "solve_vi":

        def field(z):
            return [*(z[2] @ FEATURES).split([2, 3]), TARGET - FEATURES @ torch.cat(z[:2])]

        result = tm.solve_vi(field, [X0[:2], X0[2:], Y0], [None, None, box], None, 300)
        fit = torch.cat(result.z[:2])
    else:
        dtype = torch.float32 if variant == "float32" else torch.float64
        result = tm.solve(regression, X0.to(dtype), Y0.to(dtype), None, box, None, 300)
        fit = result.x.double()
    assert result.converged
    assert (FEATURES @ fit - TARGET).abs().sum().item() == pytest.approx(least_deviation, rel=1e-6)


@pytest.mark.parametrize("simplex", [prox.Simplex(), lambda z, _: prox.Simplex()(z)])
def test_a_game_in_which_one_player_has_few_moves(simplex, built):
    payoffs = 100 + randn(5, ROWS)
    players = uniform(5), uniform(ROWS), simplex, simplex
    result = tm.solve(lambda x, y: x @ payoffs @ y, *players, max_evaluations=300)
    assert result.converged and built
    assert (result.x @ payoffs).max() - (payoffs @ result.y).min() < 1e-6


def test_a_sparse_fit_to_the_worst_weighting_of_the_rows():
    """The objective is not affine, y has a block of its own, and x has a penalty."""

    def losses(x):
        return (FEATURES @ x - TARGET).square() / 100

    def objective(x, y):
        return y @ losses(x) - 10 * ROWS * y @ y / 2

    result = tm.solve(objective, X0, uniform(ROWS), prox.L1(0.01), prox.Simplex(), None, 500)
    x = result.x.requires_grad_()
    worst = prox.Simplex()(losses(x).detach() / (10 * ROWS))
    (slope,) = torch.autograd.grad(worst @ losses(x), x)
    assert result.converged and (x == 0).any()
    assert_near([result.y, x], [worst, prox.L1(0.01)(x - slope).detach()], 1e-5)


@pytest.mark.parametrize("operator", [prox.L2Ball(1, 1), prox.Simplex(0), prox.Box(0, 1)], ids=repr)
def test_the_curvature_is_summed_rightly_over_pieces(operator, monkeypatch):
    monkeypatch.setattr(reduced, "PIECE", 4)
    problem = Problem([{"params": [randn(15, 2).requires_grad_()], "prox": operator}], lambda: None)
    z, rows, steps = randn(30), randn(3, 30, seed=1), torch.full((30,), 0.7, dtype=torch.float64)
    jacobian = problem.prox_jacobian(z, problem.prox(z.clone(), steps), steps)
    matrix = torch.autograd.functional.jacobian(lambda z: operator(z.view(15, 2)).flatten(), z)
    assert_near([reduced._sandwich(problem, rows, jacobian, steps)], [0.7 * rows @ matrix @ rows.T])


def test_no_block_is_built_if_the_large_players_entries_interact(built):
    def objective(x, y):
        return regression(x, y) - (y - y.roll(1)).square().sum()

    assert tm.solve(objective, X0, Y0, None, None, 0, 200, history=0).reason == "max_evaluations"
    assert not built


def test_a_field_without_the_transpose_goes_on_to_the_dense_jacobian(built):
    features, target = FEATURES[:500], TARGET[:500]

    def field(z):  # Up to the factor 3, this is least squares.
        return [3 * z[1] @ features, z[1] + target - features @ z[0]]

    result = tm.solve_vi(field, [X0, 0 * target], None, None, 2000, history=0)
    assert result.converged and built[0] == (5, 505) and built[-1] == (505, 505)
    assert_near([result.z[0]], [torch.linalg.lstsq(features, target[:, None]).solution[:, 0]], 1e-3)


def test_a_block_that_would_not_fit_is_not_built(built, monkeypatch):
    monkeypatch.setattr(tall, "MOST_ENTRIES", 5 * ROWS)
    assert not tm.solve(regression, X0, Y0, None, prox.Box(-1, 1), None, 120).converged
    assert not built


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [0.0, 1e-5, 1e-3, 1.0, 1e30])
@pytest.mark.parametrize("operator", [prox.Simplex(), prox.L1Ball(3.0, -1)], ids=repr)
def test_one_long_slice_is_projected_as_it_is_in_a_stack(operator, size, dtype):
    """Alone, most of its entries are dropped before the sort."""
    stack = (size * randn(2, 9000)).to(dtype)
    stack[1, ::7] = -1e35 if isinstance(operator, prox.Simplex) else 0
    alone = torch.stack([operator(stack[0]), operator(stack[1:])[0]])
    assert_near([alone], [operator(stack)], torch.finfo(dtype).eps)
    assert_near([torch.vmap(operator)(stack)], [alone], torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rough_tol_waits_for_the_newton_phase(dtype):
    """Long before the slope through raw years is found, every condition is met within 1e-2."""
    years = 2000 + 10 * randn(ROWS)
    signs = (0.1 * (years - 2000) + randn(ROWS, seed=1)).sign()
    signed = (torch.stack([years**0, years], 1) * signs[:, None]).to(dtype)

    def objective(x, y):
        return y @ torch.nn.functional.softplus(-signed @ x) - ROWS * y @ y

    players = 0 * signed[0], uniform(ROWS).to(dtype), None, prox.Simplex()
    rough, tight = (tm.solve(objective, *players, tol, 1000) for tol in (1e-2, None))
    assert rough.converged and tight.x[1] > 0.1
    assert rough.x[1].item() == pytest.approx(tight.x[1].item(), rel=0.05)


def test_float32_data_with_a_list_as_the_start_gets_a_hint():
    with pytest.raises(RuntimeError, match="becomes float64; give x0 and y0 as tensors"):
        tm.solve(lambda x, y: y @ FEATURES.float() @ x, [0] * 5, [0] * ROWS)
