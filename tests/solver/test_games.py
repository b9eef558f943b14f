"""`solve` on games: true verdicts, the gap, probes that stay feasible, and `prox.Entropy`."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, linprog
from scipy.special import wrightomega

import torch_minmax as tm
from cases import assert_near
from small_saddles import randn
from torch_minmax import prox
from torch_minmax.solver._newton import differences
from torch_minmax.solver._newton.schedule import Schedule

SIMPLEX = prox.Simplex()


def uniform(*shape, dtype=torch.float64):
    return torch.full(shape, 1 / shape[-1], dtype=dtype)


def value_of(payoffs):
    """The value of min over x, max over y of xᵀAy, by HiGHS."""
    rows, columns = payoffs.shape
    bounds, cost = [(0, None)] * rows + [(None, None)], np.eye(rows + 1)[-1]
    limits = np.c_[payoffs.T, -np.ones(columns)], np.zeros(columns)
    return linprog(cost, *limits, [1 - cost], [1], bounds).fun


@pytest.mark.parametrize("seed", range(18))
def test_shifted_scaled_and_masked_games_converge_only_at_the_lps_value(seed):
    rng, dtype = np.random.default_rng(seed), [torch.float64, torch.float32][seed % 2]
    plain = rng.integers(-9, 10, rng.integers(3, 9, 2)).astype(float)
    unit, masked = 2.0 ** rng.integers(-20, 20), seed % 3 != 1
    offset = 2.0 ** rng.integers(0, 36 if dtype == torch.float64 else 20) * (seed % 3 != 0)
    payoffs = (plain + offset) * unit
    if masked:  # The first move of x is ruled out by its cost.
        payoffs[0] = (1 + offset) * unit * 10.0 ** rng.integers(5, 20)
    A = torch.tensor(payoffs, dtype=dtype)
    starts = (uniform(size, dtype=dtype) for size in A.shape)
    result = tm.solve(lambda x, y: x @ A @ y, *starts, SIMPLEX, SIMPLEX, max_evaluations=1500)
    assert result.converged or offset > 1e4
    if result.converged:
        x, y, allowed = result.x.double().numpy(), result.y.double().numpy(), plain[int(masked) :]
        value, slack = value_of(allowed), 1e-3 if dtype == torch.float64 else 0.1
        assert not masked or x[0] * payoffs[0, 0] < slack * unit
        assert (x @ plain).max() < value + slack and (allowed @ y).min() > value - slack


@pytest.mark.parametrize("curve", [lambda t: 1 - (-t).exp(), torch.sinh])
@pytest.mark.parametrize("start", [1000.1, 1000.6])
def test_a_steep_field_is_not_its_own_yardstick(curve, start):
    result = tm.solve_vi(lambda price: curve((price - 1000) / 0.02), [start], max_evaluations=2000)
    assert result.converged and abs(result.z - 1000) < 1e-4


NORMAL = torch.tensor([1.0, -2.0, 0.0, 0.5, 1.0], dtype=torch.float64)
BOUNDED = {
    "box": (prox.Box(-1, 2), {"bounds": (-1, 2)}),
    "simplex": (SIMPLEX, {"A_eq": [[1] * 5], "b_eq": [1]}),
    "knapsack": (
        prox.BoxHyperplane(-1, 2, NORMAL, 0.3),
        {"A_eq": NORMAL[None], "b_eq": [0.3], "bounds": (-1, 2)},
    ),
}


@pytest.mark.parametrize("name", [*BOUNDED, "l1", "l2"])
def test_the_gap_is_the_largest_gain_of_a_deviation(name):
    operator = {"l1": prox.L1Ball(2), "l2": prox.L2Ball(2)}.get(name) or BOUNDED[name][0]
    matrix, offset = randn(5, 5), randn(5, seed=1)
    result = tm.solve_vi(
        lambda z: matrix @ z + offset, randn(5, seed=2), operator, max_evaluations=1
    )
    field = matrix @ result.z + offset
    if name in BOUNDED:
        least = linprog(field, **BOUNDED[name][1]).fun
    else:
        least = -2 * float(field.norm(torch.inf if name == "l1" else 2))
    assert result.gap == pytest.approx(float(field @ result.z) - least)


@pytest.mark.parametrize("operator", [None, prox.NonNegative(), prox.Entropy(1), lambda z, _: z])
def test_there_is_no_gap_without_a_bounded_set_of_ours(operator):
    assert tm.solve_vi(lambda z: z - 1, [0.5, 0.5], operator).gap is None


@pytest.mark.parametrize(
    "operator",
    [
        SIMPLEX,
        prox.Entropy(1e-3),
        prox.BoxHyperplane(0, 0.2, torch.ones(12), 1),
        prox.L1Ball(1),
        prox.L2Ball(0.3),
        lambda z, _: SIMPLEX(z),
    ],
    ids=["simplex", "entropy", "capped", "l1", "l2", "a user's"],
)
def test_the_objective_is_called_only_at_feasible_points(operator, monkeypatch):
    game, built, jacobian = (
        randn(12, 12) / 1e3 + randn(12, 2) @ randn(2, 12),
        [],
        differences.columns,
    )
    monkeypatch.setattr(differences, "columns", lambda *a: built.append(1) or jacobian(*a))
    monkeypatch.setattr(Schedule, "record_and_test", lambda *_, **__: not built)

    def objective(x, y):
        for player in x.detach(), y.detach():
            assert_near([operator(player, 0.0)], [player], 1e-12)
            assert player.min() >= 0 or "Ball" in repr(operator)
        return x @ game @ y + x[0]

    result = tm.solve(objective, uniform(12), uniform(12), operator, operator, None, 3000)
    assert result.converged and built


def test_the_best_point_is_kept_when_the_field_has_only_float32s_digits():
    root, offset = randn(15, 15).float(), randn(15, seed=1).float()
    matrix = root @ root.T / 15 + torch.eye(15) / 10
    result = tm.solve_vi(lambda z: matrix @ z.float() + offset, np.zeros(15), None, None, 900)
    assert (matrix.double() @ result.z + offset).abs().max() < 1e-5


@pytest.mark.parametrize("start", [torch.ones(2, dtype=torch.cfloat), np.ones(2, complex), [1j, 2]])
def test_a_complex_start_is_sent_to_view_as_real(start):
    with pytest.raises(TypeError, match="view_as_real"):
        tm.solve_vi(lambda z: z, start)


def test_the_newton_phase_is_left_out_where_its_algebra_would_outlast_the_budget():
    def starts(size, budget):
        problem = SimpleNamespace(sizes=[size], is_large=False)
        return Schedule(problem, budget).record_and_test(budget // 4, 1.0, stuck=True)

    assert starts(3000, 100_000) and starts(300, 1000) and not starts(3000, 5000)


@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-12), (torch.float32, 2e-6)])
@pytest.mark.parametrize("t", [1e-9, 1e-4, 1e-2, 1.0, 1e6])
@pytest.mark.parametrize("size, spread", [(2, 1.0), (40, 1.0), (500, 1e-3)])
def test_entropy_against_scipys_root(size, spread, t, dtype, error, device):
    z = (spread * randn(size) + torch.eye(size)[0]).to(dtype)

    def weights(shift):
        return t * wrightomega((z.double().numpy() - shift) / t - np.log(t))

    shift = brentq(lambda s: weights(s).sum() - 1, -9, 9 + 9 * t, xtol=1e-16, rtol=1e-15)
    stack = torch.stack([z, z.flip(0)], 1).to(device)
    found = prox.Entropy(t / 2, dim=0)(stack, 2.0)
    assert_near([found[:, 0], found[:, 1].flip(0)], [weights(shift)] * 2, error)


def test_entropy_has_first_and_second_derivatives():
    z, entropy = randn(2, 4).requires_grad_(), prox.Entropy(0.3)
    assert torch.autograd.gradcheck(entropy, z) and torch.autograd.gradgradcheck(entropy, z)


@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("precision", [1, 30])
def test_a_stack_of_logit_equilibria(precision, dtype, error):
    A, entropy = randn(3, 6, 5).to(dtype), prox.Entropy(1 / precision)
    starts = uniform(3, 6, dtype=dtype), uniform(3, 5, dtype=dtype)
    result = tm.solve(lambda x, y: torch.einsum("bi,bij,bj", x, A, y), *starts, entropy, entropy)
    x, y = result.x, result.y
    responses = (-precision * A @ y[..., None]).softmax(1), (precision * x[:, None] @ A).softmax(2)
    assert result.converged
    assert_near([x, y], [response.squeeze() for response in responses], error)


@pytest.mark.parametrize("weight", [1e-3, 1e-6])
def test_a_softmax_whose_probabilities_underflow(weight):
    costs = torch.tensor([0.0, weight, 1.0, 1e30], dtype=torch.float64)
    result = tm.solve_vi(lambda p: costs, uniform(4), prox.Entropy(weight))
    assert result.converged
    assert_near([result.z], [(-costs / weight).softmax(0)], 1e-6)


@pytest.mark.parametrize("method", [tm.OptimisticGDA, tm.ExtraGradient])
def test_entropy_in_an_optimizer_reaches_the_softmax(method):
    p, costs = uniform(4, dtype=torch.float32), torch.tensor([0.0, 0.2, 0.5, 90.0])
    optimizer, p.grad = method([p], 0.5, prox=prox.Entropy(0.3)), costs
    for _ in range(200):
        optimizer.step()
    assert_near([p], [(-costs / 0.3).softmax(0)], 1e-5)
