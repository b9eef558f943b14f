"""Train a network that misses at most 5 % of the patients whose diabetes will progress fast.

Within that limit it should raise few false alarms. A rate has no gradient, so a loss steers the
network, and the rate itself, as `measured`, moves the multiplier. The data are those of Efron,
Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships them.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from commands import charts_command
from extras import require
from torch_minmax import Multipliers

LIMIT = 0.05
STEPS = 1500
CHARTS = ("objective", "violation", "multiplier")


def train(features: Tensor, fast: Tensor, multipliers: Multipliers, steps: int) -> Tensor:
    """Return a row for each step, with a column for each of CHARTS."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(features.shape[1], 16), nn.Tanh(), nn.Linear(16, 1))
    optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9, weight_decay=0.01)
    history = []
    for _ in range(steps):
        scores = model(features)[:, 0]
        objective = softplus(scores[~fast]).mean()
        stand_in = softplus(-scores[fast]).mean() - LIMIT
        violation = (scores[fast] < 0).float().mean() - LIMIT
        optimizer.zero_grad()
        (objective + multipliers(stand_in, measured=violation)).backward()
        optimizer.step()
        history.append([objective.item(), violation.item(), multipliers.values.item()])
    return torch.tensor(history)


def show(histories: dict[str, Tensor], out: Path) -> None:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, len(CHARTS))
    for name, history in histories.items():
        for earlier in (out / name).glob("events.out.tfevents.*"):  # or the charts double back
            earlier.unlink()
        with SummaryWriter(str(out / name)) as writer:
            for chart, panel, values in zip(CHARTS, panels, history.T, strict=True):
                panel.plot(values, label=name, linewidth=1)
                panel.set(title=chart, xlabel="step")
                for step, value in enumerate(values):
                    writer.add_scalar(chart, value, step)
    panels[1].axhline(0, color="black", linewidth=0.5)
    panels[0].legend()
    figure.savefig(out / "constrained.png", dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/constrained"), help="for results")
    out = parser.parse_args(arguments).out
    require("matplotlib", "sklearn", "tensorboard")
    from sklearn.datasets import load_diabetes

    features, progress = (torch.tensor(part).float() for part in load_diabetes(return_X_y=True))
    task = features / features.std(0), progress > progress.median()
    histories = {
        "automatic rate": train(*task, Multipliers(1, lr="auto"), STEPS),
        "plain ascent": train(*task, Multipliers(1, lr=1.0, optimism=0), STEPS),
    }
    for name, history in histories.items():
        missed = 100 * (LIMIT + history[-200:, 1])
        print(f"{name}: misses {missed.min():.1f} to {missed.max():.1f} % in the last 200 steps")
    show(histories, out)
    print(f"Picture: {out / 'constrained.png'}\nCharts:  {charts_command(out)}")


if __name__ == "__main__":
    main()
