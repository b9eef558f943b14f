"""Which chart follows a game's true error: the gradient norm, a loss, or `metrics.worst_case`?

Each game has six runs, good and bad, and each run is measured three times. A cell is the rank
correlation with the true error over those 18 points. The trained players are kept in --out.
"""

import argparse
import copy
import math
from pathlib import Path
from statistics import median

import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr
from tqdm import tqdm

from support.reporting import hardware, table
from support.worst_case.games import GAMES
from torch_minmax import metrics

CHARTS = ("gradient norm", "generator's loss", "minus the adversary's loss", "`worst_case`")
MEASUREMENTS, WINDOW = 3, 20  # The noisy charts are averaged over this many steps.


def train(kind: type, seed: int, run: tuple) -> list[dict]:
    """Return the players, their true error and the usual charts, at each measurement."""
    torch.manual_seed(seed)
    game, (method, *rates), points, recent = kind(), run, [], []
    players = [(game.player, game.player_loss), (game.adversary, game.adversary_loss)]
    optimizers = [method(m.parameters(), lr) for (m, _), lr in zip(players, rates, strict=True)]
    for step in range(1, game.steps + 1):
        left, values, norms = -step % (game.steps // MEASUREMENTS), [], []
        for (module, loss_of), optimizer in reversed(list(zip(players, optimizers, strict=True))):
            optimizer.zero_grad()
            (loss := loss_of()).backward(inputs=list(module.parameters()))
            values.append(loss.item())
            norms.append(metrics.residual(optimizer) if left < WINDOW else 0.0)
            optimizer.step()
        recent = [*recent[1 - WINDOW :], [math.hypot(*norms), values[1], -values[0]]]
        if not left:
            with torch.no_grad():
                charts, error = torch.tensor(recent).mean(0).tolist(), game.error()
            states = copy.deepcopy([module.state_dict() for module, _ in players])
            points.append({"states": states, "charts": charts, "error": error})
    return points


def measure(name: str, seed: int, out: Path) -> torch.Tensor:
    """Return a row for each measurement: the true error, then each of CHARTS."""
    kind, file = GAMES[name], out / f"{GAMES[name].__name__}-{seed}.pt"
    if not file.exists():
        torch.save([point for run in kind.runs for point in train(kind, seed, run)], file)
    torch.manual_seed(seed)
    game, rows = kind(), []
    for point in torch.load(file):
        game.player.load_state_dict(point["states"][0])
        game.adversary.load_state_dict(point["states"][1])
        value = metrics.worst_case(game.adversary_loss, game.adversary, game.player)
        rows.append([point["error"], *point["charts"], value])
    return torch.tensor(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="tuning used 0")
    parser.add_argument("--games", nargs="+", choices=GAMES, default=list(GAMES))
    parser.add_argument("--out", type=Path, default=Path("runs/worst_case"))
    flags = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    flags.out.mkdir(parents=True, exist_ok=True)
    figure, rows = Figure(figsize=(2.8 * len(flags.games), 4.6), layout="constrained"), []
    panels = figure.subplots(2, len(flags.games), squeeze=False, sharex="col")
    for name, column in zip(tqdm(flags.games), panels.T, strict=True):
        results = [measure(name, seed, flags.out) for seed in flags.seeds]
        rows.append([name])
        for chart in range(1, len(CHARTS) + 1):
            found = [spearmanr(each[:, 0], each[:, chart]).statistic for each in results]
            rows[-1].append(f"{median(found):.2f} ({min(found):.2f} to {max(found):.2f})")
        points = torch.cat(results)
        column[0].loglog(points[:, 0], points[:, 1], ".", color="grey")
        column[1].semilogx(points[:, 0], points[:, -1], ".")
        column[0].set(title=name, ylabel="gradient norm")
        column[1].tick_params("x", which="minor", labelbottom=False)
        column[1].set(xlabel="true error", ylabel="worst-case value")
    figure.savefig(flags.out / "worst_case.png", dpi=85)
    print(hardware(), table(["Rank correlation with the true error", *CHARTS], rows))


if __name__ == "__main__":
    main()
