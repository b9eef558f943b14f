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
