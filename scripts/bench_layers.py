"""`solve_batch` beside Moreau and cvxpylayers on QPs, and beside Moreau and HiGHS on matrix games.

Times are CPU seconds of one forward and one backward pass, on one thread. A gradient's error is
that of a directional derivative, against central differences of the solutions of `solve_batch`.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
from torch import Tensor

import support  # noqa: F401
from extras import require

require("cvxpylayers", "moreau", "scipy", extra="bench")
os.environ["RAYON_NUM_THREADS"] = "1"  # This is for Moreau.

from scipy.optimize import linprog

from support.reporting import hardware, table
from torch_minmax import prox, solve_batch

Layer = Callable[..., Tensor]
QPS = [(1024, 10, 5), (128, 50, 50), (16, 150, 150), (1, 10, 5)]
GAMES = [(1024, 5), (64, 24), (8, 100)]


def random_qps(count: int, size: int, limits: int) -> list[Tensor]:
    """The factor L, q, G and h of min ‖Lx‖²/2 + qᵀx subject to Gx ≤ h."""
    torch.manual_seed(0)
    factor = torch.randn(count, size, size).double() / size**0.5 + torch.eye(size)
    rows, inside = torch.randn(count, limits, size).double(), torch.randn(count, size, 1).double()
    slack = torch.rand(count, limits).double()
    return [factor, torch.randn(count, size).double(), rows, (rows @ inside)[..., 0] + slack]


def our_qp_layer(factor: Tensor, q: Tensor, rows: Tensor, h: Tensor, tol: float = 1e-8) -> Tensor:
    def lagrangian(x: Tensor, y: Tensor) -> Tensor:
        cost = (factor @ x[..., None]).square().sum((1, 2)) / 2 + (q * x).sum(1)
        return cost + (y * ((rows @ x[..., None])[..., 0] - h)).sum(1)

    starts = torch.zeros_like(q), torch.zeros_like(h)
    return solve_batch(lagrangian, *starts, prox_y=prox.NonNegative(), tol=tol).x


def cvxpy_layer(size: int, limits: int) -> Layer:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    shapes = (size, size), (size,), (limits, size), (limits,)
    factor, q, rows, h = parameters = list(map(cvxpy.Parameter, shapes))
    x = cvxpy.Variable(size)
    cost = cvxpy.Minimize(cvxpy.sum_squares(factor @ x) / 2 + q @ x)
    layer = CvxpyLayer(cvxpy.Problem(cost, [rows @ x <= h]), parameters, [x])
    return lambda *data: layer(*data)[0]


def moreau_solver(count: int, hessian: Tensor, rows: Tensor, equations: int) -> Callable:
    """Moreau at its defaults, for matrices whose entries are where these masks are true."""
    import moreau
    from moreau.torch import Solver

    patterns = [mask.double().to_sparse_csr() for mask in (hessian, rows)]
    indices = [each for p in patterns for each in (p.crow_indices(), p.col_indices())]
    cones = moreau.Cones(num_zero_cones=equations, num_nonneg_cones=len(rows) - equations)
    settings = moreau.Settings(device="cpu", batch_size=count)
    return Solver(len(hessian), len(rows), *indices, cones, settings).solve


def moreau_qp_layer(count: int, size: int, limits: int) -> Layer:
    solve = moreau_solver(count, torch.ones(size, size), torch.ones(limits, size), equations=0)

    def layer(factor: Tensor, q: Tensor, rows: Tensor, h: Tensor) -> Tensor:
        hessian = factor.mT @ factor
        return solve(((hessian + hessian.mT) / 2).flatten(1), rows.flatten(1), q, h).x.view_as(q)

    return layer


def moreau_game_layer(count: int, size: int) -> Layer:
    """The LP min v subject to Σx = 1, Aᵀx ≤ v and x ≥ 0, in the variables (x, v)."""
    rows = torch.zeros(2 * size + 1, size + 1).double()
    rows[: size + 1, :size], rows[1 : size + 1, size] = 1, -1
    rows[size + 1 :, :size] = -torch.eye(size)
    solve = moreau_solver(count, torch.zeros(size + 1, size + 1), rows != 0, equations=1)
    cost = torch.eye(size + 1).double()[-1].repeat(count, 1)
    limits = torch.eye(len(rows)).double()[0].repeat(count, 1)

    def layer(games: Tensor) -> Tensor:
        filled = rows.repeat(count, 1, 1)
        filled[:, 1 : size + 1, :size] = games.mT
        return solve(cost[:, :0], filled[:, rows != 0], cost, limits).x[:, :size]

    return layer


def our_game_layer(games: Tensor) -> Tensor:
    start, simplex = torch.full_like(games[:, 0], 1 / games.shape[1]), prox.Simplex()

    def payoff(x: Tensor, y: Tensor) -> Tensor:
        return (x[:, None] @ games @ y[..., None]).flatten()

    return solve_batch(payoff, start, start, simplex, simplex).x


def highs_loop(games: Tensor) -> Tensor:
    size, found = games.shape[1], []
    cost, bounds = np.eye(size + 1)[-1], [(0, None)] * size + [(None, None)]
    for game in games.detach().numpy():
        limits = np.c_[game.T, -np.ones(size)], np.zeros(size)
        found.append(linprog(cost, *limits, [1 - cost], [1], bounds).x[:-1])
    return torch.tensor(np.array(found))


def timed(layer: Layer, data: list[Tensor]) -> tuple[float, float, Tensor, list[Tensor]]:
    """Return the forward and backward times, the solutions, and the gradients of their sines."""
    leaves, start = [tensor.clone().requires_grad_() for tensor in data], time.process_time()
    x = layer(*leaves)
    middle = time.process_time()
    if x.requires_grad:
        x.sin().sum().backward()
    return middle - start, time.process_time() - middle, x.detach(), [t.grad for t in leaves]


def gradient_errors(results: list[list[Tensor]], data: list[Tensor], exact: Layer) -> list[str]:
    """For each layer's gradients, the median relative error of a directional derivative."""
    moves = [torch.randn_like(tensor) for tensor in data]
    with torch.no_grad():
        up, down = (
            exact(*(t + size * m for t, m in zip(data, moves, strict=True))).sin().sum(1)
            for size in (1e-6, -1e-6)
        )

    def error(gradients: list[Tensor]) -> float:
        found = sum((g * m).flatten(1).sum(1) for g, m in zip(gradients, moves, strict=True))
        return (found * 2e-6 / (up - down) - 1).abs().nanmedian().item()  # 0/0 at a pure strategy

    return ["none" if each[0] is None else f"{error(each):.0e}" for each in results]


def compare(name: str, layers: dict[str, Layer], data: list[Tensor], rounds: int) -> list[list]:
    """Return a row for each layer. The first is ours, and the layers take turns in each round."""
    runs = [[timed(layer, data) for layer in layers.values()] for _ in range(rounds)]
    errors = gradient_errors([each[3] for each in runs[-1]], data, layers["solve_batch"])
    return [
        [
            name,
            solver,
            f"{median(sum(run[index][:2]) for run in runs):.3f}",
            f"{median(sum(run[index][:2]) / sum(run[0][:2]) for run in runs):.2f}",
            f"{(runs[-1][index][2] - runs[-1][0][2]).abs().max():.0e}",
            errors[index],
        ]
        for index, solver in enumerate(layers)
    ]


def growth(count: int) -> None:
    """Print the seconds and the peak memory in MB. Each size needs a process of its own."""
    timed(our_qp_layer, random_qps(2, 10, 5))
    data, before = random_qps(count, 10, 5), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = median(sum(timed(our_qp_layer, data)[:2]) for _ in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print(f"{seconds:.2f} {peak / 1024:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="(default: %(default)s)")
    parser.add_argument("--growth", type=int, help="only time and weigh this many small QPs")
    flags = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "solver='auto' resolved|Sparse CSR")
    if flags.growth:
        return growth(flags.growth)
    print(hardware())
    rows = []
    for count in 1000, 10_000:  # These come first, since a child inherits its parent's peak memory.
        command = [sys.executable, __file__, f"--growth={count}"]
        rows.append([count, *subprocess.check_output(command, text=True).split()])
    print(table(["QPs, 10 × 5", "Seconds", "Peak memory, MB"], rows))
    rows = []
    for count, size, limits in QPS:
        name, data = f"{count} QPs, {size} × {limits}", random_qps(count, size, limits)
        peers = {
            "Moreau": moreau_qp_layer(count, size, limits),
            "cvxpylayers": cvxpy_layer(size, limits),
        }
        rows += compare(name, {"solve_batch": our_qp_layer, **peers}, data, flags.rounds)
    for count, size in GAMES:
        name, data = f"{count} games, {size} × {size}", [torch.randn(count, size, size).double()]
        peers = {"Moreau": moreau_game_layer(count, size), "HiGHS": highs_loop}
        rows += compare(name, {"solve_batch": our_game_layer, **peers}, data, flags.rounds)
    columns = ["Seconds", "Over ours", "Solutions differ by", "Gradient error"]
    print(table(["Problems", "Solver", *columns], rows))


if __name__ == "__main__":
    main()
