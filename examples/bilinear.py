"""On min_x max_y xy, gradient descent-ascent spirals out and the package's methods converge.

With --game dirac, the same on the Dirac GAN (Mescheder, Geiger and Nowozin 2018): the data are one
point at 0, the generator is one point at x, and the discriminator is a line of slope y.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch.nn.functional import softplus

import torch_minmax
from commands import charts_command
from extras import require

# Each game's objective, its title, the step size and the gradient evaluations.
GAMES = {
    "bilinear": (lambda x, y: x * y, "min over x, max over y of xy", 0.3, 300),
    "dirac": (lambda x, y: -softplus(x * y), "the Dirac GAN", 0.6, 600),
}
METHODS = {
    "GDA": torch.optim.SGD,
    "ExtraGradient": torch_minmax.ExtraGradient,
    "OptimisticGDA": torch_minmax.OptimisticGDA,
    "ClairvoyantEG": partial(torch_minmax.ClairvoyantEG, inner_steps=4),
    "ClairvoyantEG-history": partial(torch_minmax.ClairvoyantEG, inner_steps=4, history=3),
}
# The Dirac GAN is also the place to see those that GANs are trained with.
ADAMS = {
    "Adam": partial(torch.optim.Adam, betas=(0.5, 0.999)),
    "ExtraAdam": torch_minmax.ExtraAdam,
    "OptimisticAdam": torch_minmax.OptimisticAdam,
}
# Their own rates. With history, the implicit step can be far longer than 1/L, which is 1 here.
RATES = {**dict.fromkeys(ADAMS, 0.1), "ClairvoyantEG-history": 3.0}


def path_of(method: str, evaluations: int, out: Path, game: str = "bilinear") -> torch.Tensor:
    """Rows (evaluations so far, x, y), one for each iterate."""
    from torch.utils.tensorboard import SummaryWriter

    x, y = (torch.ones((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = [{"params": [x], "name": "x"}, {"params": [y], "name": "y", "maximize": True}]
    objective, _, lr, _ = GAMES[game]
    optimizer = (METHODS | ADAMS)[method](players, lr=RATES.get(method, lr))
    path = [(0, x.item(), y.item())]
    for earlier in (out / method).glob("events.out.tfevents.*"):  # or the charts double back
        earlier.unlink()
    with SummaryWriter(str(out / method)) as writer:
        torch_minmax.ConvergenceMonitor(optimizer, writer, every=1)
        for count in range(1, evaluations + 1):
            optimizer.zero_grad()
            objective(x, y).backward()
            optimizer.step()
            if getattr(optimizer, "stage", 0) == 0:
                path.append((count, x.item(), y.item()))
                writer.add_scalar("distance_to_saddle", x.hypot(y).item(), len(path) - 1)
    return torch.tensor(path, dtype=torch.float64)


def draw(paths: dict[str, torch.Tensor], file: Path, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    plane, decay = figure.subplots(1, 2)
    for method, path in paths.items():
        count, x, y = path.T
        plane.plot(x, y, linewidth=1.2)
        rate = f", lr = {RATES[method]}" if method in RATES else ""
        decay.semilogy(count, x.hypot(y), label=method + rate)
    plane.plot(0, 0, "k*")
    plane.set(xlim=(-3, 3), ylim=(-3, 3), xlabel="x", ylabel="y", aspect="equal")
    decay.set(xlabel="gradient evaluations", ylabel="distance to the saddle point")
    decay.set_ylim(bottom=1e-12, top=1e7)
    decay.legend(fontsize="small", loc="upper left")
    figure.suptitle(title)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="for results (default: runs/GAME)")
    parser.add_argument("--game", choices=GAMES, default="bilinear")
    flags = parser.parse_args()
    require("matplotlib", "tensorboard")
    out, (_, title, lr, evaluations) = flags.out or Path("runs", flags.game), GAMES[flags.game]
    methods = METHODS | ADAMS if flags.game == "dirac" else METHODS
    paths = {method: path_of(method, evaluations, out, flags.game) for method in methods}
    for method, path in paths.items():
        print(f"{method:21} ends {path[-1, 1:].norm():.1e} from the saddle point")
    draw(paths, picture := out / f"{flags.game}.png", f"{title}, from (1, 1) with lr = {lr}")
    print(f"Picture: {picture}\nCharts:  {charts_command(out)}")


if __name__ == "__main__":
    main()
