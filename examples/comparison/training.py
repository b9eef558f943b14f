"""Trains one method on one game, and measures it along the way."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torch_minmax

from .game import Game, Method

# A run is stopped once its error has grown by this factor.
HOPELESS = 1e6
# An error that is a difference, such as a duality gap, may round to this far below zero.
ROUNDING = 1e-6
_IMPLICIT = (torch_minmax.ClairvoyantEG, torch_minmax.ClairvoyantAdam)


class GameError(ValueError):
    """A game's error is not one by which runs can be ranked."""


@dataclass
class Measurement:
    evaluations: int
    values: dict[str, float]
    position: tuple[float, float] | None = None

    @property
    def error(self) -> float:
        return self.values["error"]

    def is_hopeless(self, start: "Measurement") -> bool:
        return self.error == math.inf or 0 < HOPELESS * start.error < self.error


class Trainer:
    """The training loop. An evaluation is one gradient for each of the two players."""

    def __init__(self, game: Game, method: Method, lr: float) -> None:
        self.game, self.evaluations = game, 0
        constraint = {} if game.prox is None else {"prox": game.prox}
        roles = {"lr": lr}, {"lr": lr * game.lr_ratio, "maximize": True}

        def build(*players: int) -> torch.optim.Optimizer:
            named = list(game.players.items())
            groups = [
                {"name": named[i][0], "params": named[i][1], **roles[i], **constraint}
                for i in players
            ]
            return method.optimizer(groups, lr=lr)

        # An evaluation is a list of turns: the players whose gradients are taken, and who steps.
        both = build(0, 1)
        if isinstance(both, torch_minmax.OGAProx):
            self.turns = [([1], both), ([0], both)]
        elif method.alternating:
            self.turns = [([1], build(1)), ([0], build(0))]
        else:
            self.turns = [([1, 0], both)]
        self.optimizer = self.turns[-1][1]  # the first player's
        self.same_batch = method.same_batch or isinstance(both, _IMPLICIT)
        self.must_project = game.prox is not None and "prox" not in both.defaults

        self.params, self.average = list(game.players.values()), None
        if game.average_power is not None:
            self.average = torch_minmax.IterateAverage(
                self.optimizer, params=self.params[0], power=game.average_power
            )

    def iterate(self) -> None:
        """Take one iteration of the method, which may need several evaluations."""
        for stage in itertools.count():
            if stage == 0 or not self.same_batch:
                self.game.next_batch()
            for players, optimizer in self.turns:
                optimizer.zero_grad()
                self._backward(players)
                optimizer.step()
                if self.must_project:
                    _project(optimizer)
            self.evaluations += 1
            if getattr(self.optimizer, "stage", 0) == 0:
                return

    def _backward(self, players: list[int]) -> None:
        if len(players) == 2 and type(self.game).payoff is Game.payoff:
            self.game.loss().backward()  # In a zero-sum game, one pass gives both gradients.
            return
        for player in players:
            objective = self.game.payoff() if player else self.game.loss()
            objective.backward(inputs=self.params[player])

    def run(self, budget: int) -> Iterator[Measurement]:
        """Train within a budget of evaluations, and yield measurements from start to end."""
        interval = math.ceil(budget / self.game.measurements)
        yield (start := self.measure())
        while True:
            before = self.evaluations
            self.iterate()
            if self.evaluations > budget:  # Only the first iteration's cost cannot be foreseen.
                return
            is_last = self.evaluations + (self.evaluations - before) > budget
            if is_last or self.evaluations // interval > before // interval:
                yield (latest := self.measure())
                if is_last or latest.is_hopeless(start):
                    return

    def measure(self) -> Measurement:
        with self._averaged():
            values, name = self.game.measure(), type(self.game).__name__
            if (error := values.get("error")) is None:
                raise GameError(f'{name}.measure() must return an entry "error", to rank runs by')
            if not (math.isfinite(error) or self.evaluations):
                raise GameError(f"{name}'s error is {error} before any step; check its start")
            if error < -ROUNDING:
                raise GameError(
                    f"{name}'s error is {error:.3g}; it must be 0 at best, and not less"
                )
            if math.isnan(error):
                values["error"] = math.inf
            return Measurement(self.evaluations, values, self.game.position())

    def samples(self) -> Tensor | None:
        with self._averaged():
            return self.game.samples()

    def chart(self, writer: Any, every: int) -> None:
        """Let a monitor write its charts, unless it would not know of the game's constraint."""
        if not self.must_project:
            optimizers = [optimizer for _, optimizer in reversed(self.turns)]
            torch_minmax.ConvergenceMonitor(optimizers, writer, every, axis="evaluations")

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        is_averaged = self.average is not None and self.evaluations > 0
        with self.average.applied() if is_averaged else nullcontext(), torch.no_grad():
            yield


@torch.no_grad()
def _project(optimizer: torch.optim.Optimizer) -> None:
    """Apply each group's constraint, which torch's own optimizers know nothing of."""
    for group in optimizer.param_groups:
        for param in group["params"]:
            param.copy_(group["prox"](param, group["lr"]))
