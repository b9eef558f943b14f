"""The metrics and the step sizes."""

import pytest
import torch

import torch_minmax as tm
from cases import (
    PLAIN,
    Game,
    assert_identical,
)
from torch_minmax import metrics, prox, stepsizes


def test_residual_with_a_constraint_a_sign_and_decay():
    x = torch.tensor([0.0, 1.0], requires_grad=True)
    optimizer = tm.ExtraGradient([x], 0.1, maximize=True, weight_decay=1, prox=prox.NonNegative())
    with pytest.raises(RuntimeError, match="call backward"):
        metrics.residual(optimizer)
    x.grad = torch.tensor([-5.0, 4.0])
    assert metrics.residual(optimizer, step=0.5) == 1.5


def test_estimate_lipschitz_finds_the_hessians_norm_and_leaves_no_trace():
    game = Game(PLAIN[0])
    matrix = torch.randn(12, 12, dtype=torch.float64)
    before = game.points()
    estimate = stepsizes.estimate_lipschitz(
        lambda: (game.x.flatten() @ matrix @ game.y.flatten()).backward(), [game.x, game.y]
    )
    assert estimate == pytest.approx(torch.linalg.matrix_norm(matrix, 2).item(), rel=0.01)
    assert_identical([game.points(), game.x.grad], [before, None])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1.0, 1e3, 1e6])
@pytest.mark.parametrize("is_at_zero", [True, False])
def test_estimate_lipschitz_does_not_depend_on_the_features_units(dtype, unit, is_at_zero):
    """Logistic regression has the Hessian XᵀDX/n, where D holds the sigmoid's slopes."""
    scales = unit * torch.logspace(-2, 1, 6, dtype=dtype)
    rows, signs = (torch.randn(80, 6, dtype=dtype) + 1) * scales, torch.randn(80).sign()
    weights = (torch.randn(6, dtype=dtype) / scales * (0 if is_at_zero else 0.3)).requires_grad_()
    estimate = stepsizes.estimate_lipschitz(
        lambda: torch.nn.functional.softplus(signs * (rows @ weights)).mean().backward(), [weights]
    )
    chances = (rows @ weights.detach()).double().sigmoid()
    hessian = rows.double().T @ (rows.double() * (chances * (1 - chances))[:, None]) / 80
    assert estimate == pytest.approx(torch.linalg.matrix_norm(hessian, 2).item(), rel=0.05, abs=0)


def test_estimate_lipschitz_beside_a_large_constant_gradient():
    x = torch.zeros(5, requires_grad=True)
    bent = stepsizes.estimate_lipschitz(lambda: (1e6 * x + x * x / 200).sum().backward(), [x])
    assert bent == pytest.approx(0.01, rel=0.02)
    assert stepsizes.estimate_lipschitz(lambda: (1e6 * x).sum().backward(), [x]) == 0
