"""Learn the payoffs of a game from observed play, through its quantal-response equilibrium.

The payoffs depend on a context, such as the weather, through unknown weights. We see each context
and one move of each player. `solve_batch` turns predicted payoffs into predicted play, and the
likelihood of the observed moves trains the weights (Ling, Fang and Kolter 2018).
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import nll_loss

from extras import require
from torch_minmax import prox, solve_batch

MOVES = 3
FEATURES = 4
OBSERVATIONS = 20_000
BATCH_SIZE = 256


def play(weights: Tensor, contexts: Tensor) -> Tensor:
    """Return the mixed strategies for each context, shaped (context, move, player)."""
    games = (contexts @ weights).view(-1, MOVES, MOVES)

    def payoff(x: Tensor, y: Tensor) -> Tensor:
        return torch.einsum("bi,bij,bj->b", x, games, y)

    uniform = torch.full((len(games), MOVES), 1 / MOVES)
    noisy_choice = prox.Entropy(1.0)
    result = solve_batch(payoff, uniform, uniform, noisy_choice, noisy_choice)
    return torch.stack([result.x, result.y], dim=2)


def error_of(weights: Tensor, truth: Tensor) -> float:
    """Return the relative error, apart from a constant in all payoffs, which play cannot reveal."""
    difference = weights - truth
    return ((difference - difference.mean(1, keepdim=True)).norm() / truth.norm()).item()


def main(steps: int, out: Path) -> None:
    torch.manual_seed(0)
    truth = torch.randn(FEATURES, MOVES * MOVES)
    contexts = torch.randn(OBSERVATIONS, FEATURES)
    moves = torch.distributions.Categorical(play(truth, contexts).mT).sample()

    weights = torch.zeros_like(truth, requires_grad=True)
    optimizer = torch.optim.Adam([weights], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    errors = [error_of(weights, truth)]
    for _ in range(steps):
        batch = torch.randint(OBSERVATIONS, (BATCH_SIZE,))
        optimizer.zero_grad()
        nll_loss(play(weights, contexts[batch]).log(), moves[batch]).backward()
        optimizer.step()
        schedule.step()
        errors.append(error_of(weights, truth))

    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3), layout="constrained")
    figure.subplots().semilogy(errors)
    figure.axes[0].set(xlabel="step", ylabel="relative error of the payoffs")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "learn_game.png", dpi=90)
    print(f"The error fell from {errors[0]:.2f} to {errors[-1]:.2f}: {out / 'learn_game.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="the number of updates")
    parser.add_argument("--out", type=Path, default=Path("runs/learn_game"), help="for results")
    arguments = parser.parse_args()
    require("matplotlib")
    main(arguments.steps, arguments.out)
