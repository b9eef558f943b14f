"""Solve a zero-sum game, min_x max_y xᵀAy over mixed strategies, in three ways."""

import torch

import torch_minmax
from torch_minmax import metrics, prox, stepsizes


def main() -> None:
    torch.manual_seed(0)
    matrix = torch.rand(5, 6, dtype=torch.float64) * 2 - 1
    x0, y0 = (torch.full((count,), 1 / count, dtype=torch.float64) for count in matrix.shape)
    lr = stepsizes.extra_gradient(torch.linalg.matrix_norm(matrix, 2).item())

    for name, constraint, rate in [
        ("extra-gradient", prox.Simplex(), lr),
        ("Mirror-Prox", prox.EntropicSimplex(), 1 / matrix.abs().max().item()),
    ]:
        x, y = x0.clone().requires_grad_(), y0.clone().requires_grad_()
        players = [{"params": [x]}, {"params": [y], "maximize": True}]
        optimizer = torch_minmax.ExtraGradient(players, rate, prox=constraint)
        average = torch_minmax.IterateAverage(optimizer)
        for _ in range(2000):
            optimizer.zero_grad()
            (x @ matrix @ y).backward()
            optimizer.step()
        last = metrics.duality_gap(matrix, x, y)
        with average.applied():
            averaged = metrics.duality_gap(matrix, x, y)
        print(f"{name}: gap {last:.1e} after 2000 gradients ({averaged:.1e} for the average)")

    result = torch_minmax.solve(lambda x, y: x @ matrix @ y, x0, y0, prox.Simplex(), prox.Simplex())
    gap = metrics.duality_gap(matrix, result.x, result.y)
    print(f"solve: gap {gap:.1e} after {result.evaluations} gradients, with no step size")
    print("x =", result.x, "\ny =", result.y)


if __name__ == "__main__":
    main()
