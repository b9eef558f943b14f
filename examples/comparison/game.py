"""The two things that a comparison is made of: a game, and the methods that play it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Method:
    """An optimizer, and how the players use it.

    Args:
        optimizer: is called as `optimizer(parameter_groups, lr=lr)`. It may be one of torch's.
        lr: the learning rate, unless --lr or --tune chooses another.
        alternating: if True, the first player's gradient is taken after the second has moved, and
            each has an optimizer of its own. `OGAProx` always alternates.
        same_batch: if True, all gradients of an iteration are taken on one batch. The clairvoyant
            methods always keep their batch, since their inner steps solve one equation.
    """

    optimizer: Callable[..., torch.optim.Optimizer]
    lr: float
    alternating: bool = False
    same_batch: bool = False


class Game:
    """A game of two players. A subclass needs `players`, `loss`, and `error` or `measure`.

    Each run builds its own game as `Game(flags)`, after torch's random numbers have been seeded.
    """

    # Each player's name and parameters. The first player minimises, and the second maximises.
    players: dict[str, list[Tensor]]
    # A constraint on both players, from `torch_minmax.prox`.
    prox: Callable[[Tensor, float], Tensor] | None = None
    # The second player's learning rate over the first's.
    lr_ratio = 1.0
    # What each result of `measure` is called in the figure.
    labels = {"error": "error"}
    # The most times that a run is measured after its start.
    measurements = 200
    # The number of rates that --tune tries for each method.
    trials = 8
    # If given, an `IterateAverage` of the first player with this power is measured in its place.
    average_power: float | None = None
    # Points in the plane, over which each method's `samples` are drawn.
    data: Tensor | None = None

    def next_batch(self) -> None:
        """Draw whatever is random in `loss` and `payoff`."""

    def loss(self) -> Tensor:
        """Return what the first player minimises."""
        raise NotImplementedError

    def payoff(self) -> Tensor:
        """Return what the second player maximises, which in a zero-sum game is the same.

        Each evaluation calls this before `loss`, and the first player does not move in between.
        """
        return self.loss()

    def error(self) -> Tensor | float:
        """Return the distance from a solution, which is not negative and by which runs rank."""
        raise NotImplementedError

    def measure(self) -> dict[str, float]:
        """Return the "error" and any further columns of results.csv, without random numbers."""
        return {"error": float(self.error())}

    def position(self) -> tuple[float, float] | None:
        """Return the point (x, y), if the game is one whose path can be drawn in the plane."""
        return None

    def samples(self) -> Tensor | None:
        """Return generated points on the CPU, if the game has `data`."""
        return None
