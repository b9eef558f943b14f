"""Recover a causal curve from confounded data, by a game that really rotates.

A hidden cause moves both the treatment t and the outcome y, so regressing y on t gives the wrong
curve. An instrument z moves t alone, so the true curve g has E[y − g(t) | z] = 0. A critic f looks
for a violation of that:

    min over g, max over f of  E[f(z)·(y − g(t))] − PENALTY·E[f(z)²]

Bennett, Kallus and Schnabel (2019); Dikkala, Lewis, Mackey and Syrgkanis (2020).
"""

import argparse
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor, nn

import torch_minmax
from extras import require

CURVES = {"abs": torch.abs, "sin": torch.sin, "step": torch.sign, "linear": lambda t: t}
PENALTY, ROWS = 0.1, 1000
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


def fitted(method: str, lr: float, data: tuple[Tensor, ...], evaluations: int) -> nn.Module:
    """The last iterate of the game. Both players move at once, the critic five times as fast."""
    (z, t, y), curve, critic = data, network(), network()
    players = [
        {"params": curve.parameters()},
        {"params": critic.parameters(), "lr": 5 * lr, "maximize": True},
    ]
    optimizer = METHODS[method](players, lr=lr)
    for _ in range(evaluations):
        optimizer.zero_grad()
        test = critic(z)
        (test * (y - curve(t)) - PENALTY * test.square()).mean().backward()
        optimizer.step()
    return curve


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
    flags = parser.parse_args(arguments)
    require("matplotlib")
    errors: dict[str, list[float]] = {}
    for seed in flags.seeds:
        torch.manual_seed(seed)
        data, (_, fresh, _) = observations(flags.curve, ROWS), observations(flags.curve, 10_000)
        models = {"confounded": regressed(data, flags.evaluations)}
        for method in METHODS:
            torch.manual_seed(seed)  # the same start for all
            models[method] = fitted(method, flags.lr, data, flags.evaluations // 2 * 2)
        for name, model in models.items():
            error = (model(fresh) - CURVES[flags.curve](fresh)).square().mean().item()
            errors.setdefault(name, []).append(error)
    for name, values in errors.items():
        print(f"{name:15} squared error {median(values):.3f} ({min(values):.3f}–{max(values):.3f})")
    draw(models, flags.curve, data, picture := flags.out / f"{flags.curve}.png")
    print(f"Picture: {picture}")


if __name__ == "__main__":
    main()
