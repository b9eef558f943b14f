"""Lookahead for games: all players fall back toward a slow point together."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._engine import checkpoint, checks
from ._engine.follower import method_of, parameters_of
from ._engine.frameworks import stage_of, unwrap
from ._engine.vector import wide_copy

__all__ = ["Lookahead"]


class Lookahead:
    """Damps rotation by cutting across the path of any optimizers. Every `period` iterations:

        slow ← slow + α(z − slow)        z ← slow

    Call `step()` after each iteration, as for a scheduler. The slow point starts at the
    parameters' values at construction, and for a group added later at the next `step()`.

    Args:
        optimizers: one optimizer or several, ours or stock ones.
        period: the iterations between two updates of the slow point.
        alpha: α in (0, 1]; 1 changes nothing.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> opt = torch.optim.SGD([x], lr=1.0)
        >>> lookahead = Lookahead(opt, period=4, alpha=0.25)
        >>> x.grad = -torch.ones(1)
        >>> for _ in range(4):
        ...     opt.step()
        ...     lookahead.step()
        >>> x.item()
        1.0

    Chavdarova, Pagliardini, Stich, Fleuret and Jaggi (2021).
    """

    def __init__(
        self, optimizers: Optimizer | Iterable[Optimizer], period: int = 5, alpha: float = 0.5
    ) -> None:
        self._period, self._alpha = _checked(period, alpha)
        listed = optimizers if isinstance(optimizers, Iterable) else [optimizers]
        self._optimizers = [unwrap(optimizer, "each of optimizers") for optimizer in listed]
        params = [param for opt in self._optimizers for param in parameters_of(opt)]
        if not params or len(set(params)) != len(params):
            raise ValueError("optimizers must be one or more optimizers that share no parameter")
        self._calls = 0
        self._slow: list[list[Tensor]] = [[] for _ in self._optimizers]
        self._adopt_new_parameters()

    @torch.no_grad()
    def step(self) -> None:
        """Count one iteration, and at every `period`-th move all players to the slow point."""
        if any(map(stage_of, self._optimizers)):
            raise RuntimeError(
                "Lookahead.step() was called in the middle of an iteration; "
                "call it only when optimizer.stage == 0"
            )
        self._adopt_new_parameters()
        self._calls += 1
        if self._calls % self._period:
            return
        for optimizer, slow_points in zip(self._optimizers, self._slow, strict=True):
            method = method_of(optimizer)
            for param, slow in zip(parameters_of(optimizer), slow_points, strict=True):
                slow.lerp_(param.to(slow.dtype), self._alpha)
                if method is not None:
                    method._follow_jump(param, slow)
                param.copy_(slow)
        torch.clear_autocast_cache()

    def state_dict(self) -> dict[str, Any]:
        self._adopt_new_parameters()
        return {
            **checkpoint.header("Lookahead"),
            "period": self._period,
            "alpha": self._alpha,
            "calls": self._calls,
            "slow": [tensor for tensors in self._slow for tensor in tensors],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check_header(state_dict, "Lookahead", ["period", "alpha", "calls", "slow"])
        params = [parameters_of(optimizer) for optimizer in self._optimizers]
        slow = iter(
            checkpoint.restored_buffers(state_dict["slow"], [p for ps in params for p in ps])
        )
        calls = checks.integer("calls", state_dict["calls"], at_least=0)
        self._period, self._alpha = _checked(state_dict["period"], state_dict["alpha"])
        self._calls, self._slow = calls, [[next(slow) for _ in own] for own in params]

    def _adopt_new_parameters(self) -> None:
        for optimizer, slow in zip(self._optimizers, self._slow, strict=True):
            slow.extend(map(wide_copy, parameters_of(optimizer)[len(slow) :]))


def _checked(period: int, alpha: float) -> tuple[int, float]:
    return (
        checks.integer("period", period, at_least=1),
        checks.number("alpha", alpha, above=0, at_most=1),
    )
