"""`solve_batch` beside cvxpylayers on QPs, and beside a loop over SciPy's HiGHS on matrix games.

Times are of one forward and one backward pass. A gradient's error is that of a directional
derivative, against central differences of the solutions of `solve_batch`, which are the more exact.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
from torch import Tensor

import support  # noqa: F401
from extras import require

require("cvxpylayers", "scipy", extra="bench")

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
    leaves, start = [tensor.clone().requires_grad_() for tensor in data], time.perf_counter()
    x = layer(*leaves)
    middle = time.perf_counter()
    if x.requires_grad:
        x.sin().sum().backward()
    return middle - start, time.perf_counter() - middle, x.detach(), [t.grad for t in leaves]


def gradient_error(gradients: list[Tensor], data: list[Tensor], exact: Layer) -> float:
    """The median over the problems of a directional derivative's relative error."""
    moves = [torch.randn_like(tensor) for tensor in data]
    with torch.no_grad():
        up, down = (
            exact(*(t + size * m for t, m in zip(data, moves, strict=True))).sin().sum(1)
            for size in (1e-6, -1e-6)
        )
    found = sum((g * m).flatten(1).sum(1) for g, m in zip(gradients, moves, strict=True))
    return (found * 2e-6 / (up - down) - 1).abs().nanmedian().item()  # 0/0 at a pure strategy


def compare(name: str, ours: Layer, peer: Layer, data: list[Tensor], rounds: int) -> list[str]:
    runs = [[timed(layer, data) for layer in (ours, peer)] for _ in range(rounds)]
    cells, (mine, theirs) = [name], runs[-1]
    for side in 0, 1:
        cells.append(" + ".join(f"{median(r[side][i] for r in runs):.3f}" for i in (0, 1)))
    cells.append(f"{median(sum(b[:2]) / sum(a[:2]) for a, b in runs):.1f}")
    cells.append(f"{(mine[2] - theirs[2]).abs().max():.0e}")
    for run in mine, theirs:
        cells.append("none" if run[3][0] is None else f"{gradient_error(run[3], data, ours):.0e}")
    return cells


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
    if flags.growth:
        return growth(flags.growth)
    print(f"{hardware()}, {torch.get_num_threads()} threads")
    rows = []
    for count in 1000, 10_000:  # These come first, since a child inherits its parent's peak memory.
        command = [sys.executable, __file__, f"--growth={count}"]
        rows.append([count, *subprocess.check_output(command, text=True).split()])
    print(table(["QPs, 10 × 5", "Seconds", "Peak memory, MB"], rows))
    rows = []
    for count, size, limits in QPS:
        name, data = f"{count} QPs, {size} × {limits}", random_qps(count, size, limits)
        rows.append(compare(name, our_qp_layer, cvxpy_layer(size, limits), data, flags.rounds))
    for count, size in GAMES:
        name, data = f"{count} games, {size} × {size}", [torch.randn(count, size, size).double()]
        rows.append(compare(name, our_game_layer, highs_loop, data, flags.rounds))
    times = ["Seconds, forward + backward", "The peer's", "Ratio", "Solutions differ by"]
    print(table(["Problems", *times, "Gradient error", "The peer's"], rows))


if __name__ == "__main__":
    main()
