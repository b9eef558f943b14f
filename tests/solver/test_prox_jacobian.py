"""The assembled Jacobian of all proxes, against finite differences."""

import torch

from cases import assert_near
from small_saddles import randn
from torch_minmax import prox
from torch_minmax.solver._model.problem import Problem

PROXES = None, prox.Simplex(0), prox.Box(0, 1), prox.SpectralBall(1), prox.L2Ball(1)


def test_its_product_its_matrix_and_its_free_part_agree_with_differences():
    params = [torch.zeros(3, 2, dtype=torch.float64, requires_grad=True) for _ in PROXES]
    groups = [{"params": [p], "prox": each} for p, each in zip(params, PROXES, strict=True)]
    problem, z, move = Problem(groups, lambda: None), randn(30), randn(30, seed=1)
    steps = torch.ones_like(z)
    result = problem.prox(z.clone(), steps)
    jacobian = problem.prox_jacobian(z, result, steps)
    change = (problem.prox(z + 1e-7 * move, steps) - result) / 1e-7
    free = jacobian.free
    assert 0 < len(free) < 30
    assert_near([jacobian.times(move), jacobian.dense() @ move], [change] * 2, 1e-5)
    assert_near([jacobian.dense(free) @ move[free]], [change[free]], 1e-5)
