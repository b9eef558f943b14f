"""Wei, Lee, Zhang and Luo (2021): the last iterate of OGDA and OMWU under constraints."""

from collections.abc import Callable
from functools import partial

import torch
from scipy.optimize import brentq
from torch import Tensor

import torch_minmax as tm

from .common import Setup, path, players

METHODS = {"OGDA": partial(tm.OptimisticGDA, prox=tm.prox.Simplex()), "OMWU": tm.OptimisticMWU}
MANY_EQUILIBRIA = [
    [0, -1, 1, 0, 0],
    [1, 0, -1, 0, 0],
    [-1, 1, 0, 0, 0],
    [-1, 1, 0, 2, -1],
    [-1, 1, 0, -1, 2],
]


def curved_projection(power: int, point: Tensor, step: float) -> Tensor:
    """Onto 0 ≤ a ≤ 1/2, aⁿ ≤ b ≤ 1/2ⁿ: the nearest point of its two edges and its curve."""
    a, b = point.tolist()
    top = 0.5**power
    if a >= 0 and a**power <= b <= top:
        return point

    def slope(u: float) -> float:
        return u - a + power * u ** (power - 1) * (u**power - b)

    u = 0.0 if slope(0) >= 0 else 0.5 if slope(0.5) <= 0 else brentq(slope, 0, 0.5, xtol=1e-18)
    candidates = [(u, u**power), (0, min(max(b, 0), top)), (min(max(a, 0), 0.5), top)]
    return point.new_tensor(min(candidates, key=lambda c: (c[0] - a) ** 2 + (c[1] - b) ** 2))


def curved_game(x: Tensor, y: Tensor) -> Tensor:
    return x[1] * y[0] - x[0] * y[1]


def flat_game(power: int, x: Tensor, y: Tensor) -> Tensor:
    return x[..., 0] ** (2 * power) - x[..., 0] * y[..., 0] - y[..., 0] ** (2 * power)


def _at_rates(name: str, rates: list, objective: Callable, start: Tensor, count: int) -> Tensor:
    """One run with a row for each rate: scaling a row's objective is scaling its step."""
    rows = start.expand(len(rates), -1)
    optimizer, scales = METHODS[name](players(rows, rows), 1.0), torch.tensor(rates)
    return path(optimizer, lambda x, y: scales @ objective(x, y), count, name).transpose(0, 1)


def _plot_all(axes, name: str, rates: list, values: Tensor) -> str:
    stride = max(1, values.shape[1] // 1000)
    for lr, row in zip(rates, values, strict=True):
        shown = range(0, len(row), stride), row[::stride].clamp_min(1e-16)
        axes.semilogy(*shown, "-" if name == "OGDA" else "--", label=f"{name} {lr}", linewidth=1)
    axes.set(xlabel="iteration")
    return "; ".join(f"{name} {lr}: {row[-1]:.1e}" for lr, row in zip(rates, values, strict=True))


def figures_1_2(setup: Setup) -> str:
    game, start = torch.rand(32, 32) * 2 - 1, torch.full((32,), 1 / 32)
    game /= torch.linalg.matrix_norm(game, 2)
    simplex = tm.prox.Simplex()
    exact = tm.solve(lambda x, y: x @ game @ y, start, start, simplex, simplex, tol=1e-14)
    solution, ends = torch.cat([exact.x, exact.y]), []
    with setup.figure("wei-1-2", 3) as (divergence, distance, gap):
        for name, rates in {"OGDA": [0.125, 0.25, 0.5], "OMWU": [0.125, 4, 10]}.items():
            z = _at_rates(
                name, rates, lambda x, y: ((x @ game) * y).sum(1), start, setup.count(50000)
            )
            kl = (solution.xlogy(solution) - solution.xlogy(z.clamp_min(1e-300))).sum(-1)
            _plot_all(divergence, name, rates, kl)
            _plot_all(gap, name, rates, tm.metrics.duality_gap(game, *z.chunk(2, -1)))
            ends.append(_plot_all(distance, name, rates, (z - solution).norm(dim=-1)))
        divergence.set(title="Fig 1: KL(z*, z)", ylim=(1e-16, 10))
        distance.set(title="Fig 2: ‖z − z*‖")
        gap.set(title="Fig 2: duality gap")
    return "Final distance: " + "; ".join(ends)


def _power_laws(setup: Setup, file: str, title: str, distances: dict[int, Tensor]) -> str:
    with setup.figure(file) as axes:
        slopes = []
        for power, values in distances.items():
            axes.loglog(range(1, len(values)), values[1:], label=f"n = {power}")
            slopes.append(f"n = {power}: {(values[-1] / values[len(values) // 2]).log2():.2f}")
        axes.set(xlabel="iteration", ylabel="‖z − z*‖", title=title)
    return "Slope in log-log over the last half: " + ", ".join(slopes)


def figure_3(setup: Setup) -> str:
    distances = {}
    for power in (2, 4, 6, 8):
        start, prox = torch.tensor([0.5, 0.5**power]), partial(curved_projection, power)
        optimizer = tm.OptimisticGDA(players(start, start), 1 / 8, prox=prox)
        distances[power] = path(optimizer, curved_game, setup.count(4000), "OGDA").norm(dim=1)
    return _power_laws(setup, "wei-3", "Curved sets", distances)


def figure_4(setup: Setup) -> str:
    def objective(x: Tensor, y: Tensor) -> Tensor:
        return x[:, 0] ** 2 - y[:, 0] ** 2 + 2 * x[:, 0] * y[:, 0]

    with setup.figure("wei-4") as axes:
        ends = []
        for name, rates in {"OGDA": [0.03, 0.125], "OMWU": [0.125, 1]}.items():
            z = _at_rates(name, rates, objective, torch.full((2,), 0.5), setup.count(1000))
            errors = (z - torch.tensor([0, 1, 0, 1])).norm(dim=-1)
            ends.append(_plot_all(axes, name, rates, errors))
        axes.set(ylabel="‖z − z*‖", title="Strongly convex-concave")
    return "Final distance: " + "; ".join(ends)


def figure_5(setup: Setup) -> str:
    distances = {}
    for power in (2, 4, 6, 8):
        game, start = partial(flat_game, power), torch.full((2,), 0.5)
        (z,) = _at_rates("OGDA", [1 / 8], game, start, setup.count(4000))
        distances[power] = (z - torch.tensor([0, 1, 0, 1])).norm(dim=1)
    return _power_laws(setup, "wei-5", "SP-MS with β = 2n − 2", distances)


def _distance_to_equilibria(z: Tensor) -> Tensor:
    """x* is (1, 1, 1, 0, 0)/3. The y* have y₁ = y₂ = y₃ and y₅/2 ≤ y₄ ≤ 2y₅, on the simplex."""
    equal = torch.tensor([[1.0, -1, 0, 0, 0], [0, 1, -1, 0, 0], [1, 1, 1, 1, 1]])
    below = torch.tensor([[0, 0, 0, 1.0, -2], [0, 0, 0, -2, 1], [-1, 0, 0, 0, 0]])
    limits = torch.tensor([0, 0, 1.0, 0, 0, -1, 0, 0, 0])
    nearest = tm.prox.Polyhedron(torch.cat([equal, -equal, below]), limits)
    x_star = torch.tensor([1, 1, 1, 0, 0]) / 3
    return torch.stack([(row - torch.cat([x_star, nearest(row[5:])])).norm() for row in z])


def figure_6(setup: Setup) -> str:
    game, start = torch.tensor(MANY_EQUILIBRIA) * 1.0, torch.tensor([0.4, 0.1, 0.1, 0.3, 0.1])
    with setup.figure("wei-6") as axes:
        ends = []
        for name, rates in {"OGDA": [0.05, 0.125], "OMWU": [0.125, 0.5]}.items():
            z = _at_rates(
                name, rates, lambda x, y: ((x @ game) * y).sum(1), start, setup.count(1500)
            )
            ends.append(
                _plot_all(axes, name, rates, torch.stack([*map(_distance_to_equilibria, z)]))
            )
        axes.set(ylabel="distance to the equilibria", title="Many equilibria")
    return "Final distance: " + "; ".join(ends)
