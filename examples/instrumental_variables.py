"""Recover a causal curve from confounded data, by a game that really rotates.

A hidden cause moves both the treatment t and the outcome y, so regressing y on t gives the wrong
curve. An instrument z moves t alone, so the true curve g has E[y − g(t) | z] = 0. A critic f looks
for a violation of that:

    min over g, max over f of  E[f(z)·(y − g(t))] − PENALTY·E[f(z)²]

Bennett, Kallus and Schnabel (2019); Dikkala, Lewis, Mackey and Syrgkanis (2020).
"""

import argparse
import copy
import math
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

import torch_minmax
from commands import charts_command
from extras import require

CURVES = {"abs": torch.abs, "sin": torch.sin, "step": torch.sign, "linear": lambda t: t}
PENALTY, ROWS = 0.1, 1000
CHECK_EVERY, CHECK_STEPS = 400, 50
METHODS = {
    "Adam": torch.optim.Adam,
    "Adam, β₁ = 0": partial(torch.optim.Adam, betas=(0.0, 0.999)),
    "OptimisticAdam": torch_minmax.OptimisticAdam,
    "ExtraAdam": torch_minmax.ExtraAdam,
}


def observations(curve: str, rows: int) -> tuple[Tensor, Tensor, Tensor]:
    """Instruments, treatments and outcomes."""
    z, hidden = 6 * torch.rand(rows, 1) - 3, torch.randn(rows, 1)
    t = z + hidden + 0.1 * torch.randn(rows, 1)
    return z, t, CURVES[curve](t) + hidden + 0.1 * torch.randn(rows, 1)


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 32), nn.LeakyReLU(), nn.Linear(32, 1))


def critic_loss(critic: nn.Module, z: Tensor, residuals: Tensor) -> Tensor:
    test = critic(z)
    return (PENALTY * test.square() - test * residuals).mean()


def fitted(
    method: str, lr: float, data: tuple[Tensor, ...], evaluations: int, writer: Any = None
) -> tuple[nn.Module, nn.Module]:
    """Return the last iterate, and the one with the lowest worst-case value.

    Both players move at once, the critic five times as fast. The value is measured only if there
    is a `writer` for it. It needs no true curve, so it can choose an iterate on real data too.
    """
    (z, t, y), curve, critic = data, network(), network()
    players = [
        {"params": curve.parameters()},
        {"params": critic.parameters(), "lr": 5 * lr, "maximize": True},
    ]
    optimizer, best, least = METHODS[method](players, lr=lr), curve, math.inf
    for count in range(1, evaluations + 1):
        optimizer.zero_grad()
        (-critic_loss(critic, z, y - curve(t))).backward()
        optimizer.step()
        if writer is not None and (count % CHECK_EVERY == 0 or count == evaluations):
            loss = partial(critic_loss, critic, z, y - curve(t).detach())
            value = torch_minmax.metrics.worst_case(loss, critic, steps=CHECK_STEPS)
            writer.add_scalar("worst_case", value, count)
            if value < least:
                best, least = copy.deepcopy(curve), value
    return curve, best


def regressed(data: tuple[Tensor, ...], evaluations: int) -> nn.Module:
    (_, t, y), curve = data, network()
    optimizer = torch.optim.Adam(curve.parameters(), 0.01)
    for _ in range(evaluations // 4):
        optimizer.zero_grad()
        (y - curve(t)).square().mean().backward()
        optimizer.step()
    return curve


@torch.no_grad()
def draw(models: dict[str, nn.Module], curve: str, data: tuple[Tensor, ...], file: Path) -> None:
    from matplotlib.figure import Figure

    figure, grid = (
        Figure(figsize=(6.5, 4), layout="constrained"),
        torch.linspace(-4, 4, 200)[:, None],
    )
    axes = figure.subplots()
    axes.scatter(*data[1:], s=3, color="lightgrey")
    axes.plot(grid, CURVES[curve](grid), "k", linewidth=2.5, label="true")
    for name, model in models.items():
        axes.plot(grid, model(grid), "--" if name == "confounded" else "-", label=name)
    axes.set(xlabel="treatment", ylabel="outcome", xlim=(-4, 4))
    axes.legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)


def writer_for(folder: Path) -> Any:
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--curve", choices=CURVES, default="abs")
    add("--evaluations", type=int, default=2000, help="of the gradient (default: %(default)s)")
    add("--seeds", type=int, nargs="+", default=[0], help="errors are medians over these")
    add(
        "--lr",
        type=float,
        default=3e-3,
        help="of the curve, for all methods (default: %(default)s)",
    )
    add("--out", type=Path, default=Path("runs/instrumental_variables"))
    chart = "chart metrics.worst_case, and pick the best iterate by it (default: on)"
    add("--worst-case", action=argparse.BooleanOptionalAction, default=True, help=chart)
    flags = parser.parse_args(arguments)
    require("matplotlib", *(["tensorboard"] if flags.worst_case else []))
    errors: dict[str, list[float]] = {}
    picked_errors: dict[str, list[float]] = {}
    for seed in flags.seeds:
        torch.manual_seed(seed)
        data, (_, fresh, _) = observations(flags.curve, ROWS), observations(flags.curve, 10_000)
        models = {"confounded": regressed(data, flags.evaluations)}
        picked = {}
        for method in METHODS:
            torch.manual_seed(seed)  # All methods get the same start.
            charts = flags.out / f"{flags.curve}, lr {flags.lr:g}, seed {seed}" / method
            with writer_for(charts) if flags.worst_case else nullcontext() as writer:
                evaluations = flags.evaluations // 2 * 2
                models[method], picked[method] = fitted(method, flags.lr, data, evaluations, writer)
        for found, results in (models, errors), (picked, picked_errors):
            for name, model in found.items():
                error = (model(fresh) - CURVES[flags.curve](fresh)).square().mean().item()
                results.setdefault(name, []).append(error)
    for name, values in errors.items():
        line = f"{name:15} squared error {median(values):.3f} ({min(values):.3f}–{max(values):.3f})"
        if flags.worst_case and name in picked_errors:
            line += f"; {median(picked_errors[name]):.3f} at the lowest worst-case value"
        print(line)
    draw(models, flags.curve, data, picture := flags.out / f"{flags.curve}.png")
    print(f"Picture: {picture}")
    if flags.worst_case:
        print(f"Charts:  {charts_command(flags.out)}")


if __name__ == "__main__":
    main()
