"""On min_x max_y xy, gradient descent-ascent spirals out and the package's methods converge."""

import argparse
from functools import partial
from pathlib import Path

import torch

import torch_minmax
from extras import require

LR = 0.3
METHODS = {
    "GDA": torch.optim.SGD,
    "ExtraGradient": torch_minmax.ExtraGradient,
    "OptimisticGDA": torch_minmax.OptimisticGDA,
    "ClairvoyantEG": partial(torch_minmax.ClairvoyantEG, inner_steps=4),
}


def path_of(method: str, evaluations: int, out: Path) -> torch.Tensor:
    """Rows (evaluations so far, x, y), one for each iterate."""
    from torch.utils.tensorboard import SummaryWriter

    x, y = (torch.ones((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = [{"params": [x], "name": "x"}, {"params": [y], "name": "y", "maximize": True}]
    optimizer = METHODS[method](players, lr=LR)
    path = [(0, x.item(), y.item())]
    with SummaryWriter(str(out / method), purge_step=0) as writer:
        torch_minmax.ConvergenceMonitor(optimizer, writer, every=1)
        for count in range(1, evaluations + 1):
            optimizer.zero_grad()
            (x * y).backward()
            optimizer.step()
            if getattr(optimizer, "stage", 0) == 0:
                path.append((count, x.item(), y.item()))
                writer.add_scalar("distance_to_saddle", x.hypot(y).item(), len(path) - 1)
    return torch.tensor(path, dtype=torch.float64)


def draw(paths: dict[str, torch.Tensor], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    plane, decay = figure.subplots(1, 2)
    for method, path in paths.items():
        count, x, y = path.T
        plane.plot(x, y, linewidth=1.2)
        decay.semilogy(count, x.hypot(y), label=method)
    plane.plot(0, 0, "k*")
    plane.set(xlim=(-3, 3), ylim=(-3, 3), xlabel="x", ylabel="y", aspect="equal")
    decay.set(xlabel="gradient evaluations", ylabel="distance to the saddle point")
    decay.legend()
    figure.suptitle(f"min over x, max over y of xy, from (1, 1) with lr = {LR}")
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/bilinear"))
    out = parser.parse_args().out
    require("matplotlib", "tensorboard")
    paths = {method: path_of(method, 300, out) for method in METHODS}
    for method, path in paths.items():
        print(f"{method:14} ends {path[-1, 1:].norm():.1e} from the saddle point")
    draw(paths, out / "bilinear.png")
    print(f"Picture: {out / 'bilinear.png'}\nCharts:  tensorboard --logdir {out}")


if __name__ == "__main__":
    main()
