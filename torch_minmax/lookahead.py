"""Lookahead for games: all players fall back toward a slow point together."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from . import _checks as checks
from ._ambient import Neutral
from ._engine import anchor_sync, checkpoint
from ._interop.callers import warn_caller
from ._interop.sharding import full_tensor, local
from ._interop.torch_calls import refuse_capture
from ._kernels.elementwise import apply_to_block
from ._kernels.vector import copy_all, in_blocks
from ._observers.base import Companion, remove_unused_hooks
from ._observers.reloads import Reloads
from ._tensors import wide_copy
from ._types import Prox
from .optim import _user_hooks
from .prox import EntropicSimplex
from .prox._base import VANISHING_STEP, is_elementwise

__all__ = ["Lookahead"]


class _SlowPoint(Companion):
    """The slow point of one optimizer's parameters. It is taken just before the first step."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.values: dict[Tensor, Tensor] = {}
        super().__init__(optimizer, "each of optimizers")

    def _attach(self) -> None:
        super()._attach()
        self._reloads = Reloads(self._optimizer)
        if self.values:  # A copy has its slow point already.
            self._subscription.close()

    def _before_stage(self, stage: int) -> None:
        self.adopt_new_parameters()

    def _replace(self, successors: dict[Tensor, Tensor]) -> None:
        self.values = {successors.get(param, param): slow for param, slow in self.values.items()}

    def adopt_new_parameters(self) -> None:
        self._subscription.close()
        params = [param for param in self._parameters() if not is_lazy(param)]
        self.values = {p: self.values[p] if p in self.values else wide_copy(p) for p in params}

    def move_to(self, values: dict[Tensor, Tensor]) -> None:
        self.values = values
        with anchor_sync.external_update(self._optimizer):
            copy_all(list(map(local, values)), list(map(local, values.values())))
        torch.autograd.graph.increment_version(list(values))
        torch.clear_autocast_cache()

    def advanced(self, alpha: float) -> dict[Tensor, Tensor]:
        """Return the next slow point, projected onto each group's set.

        The projection is needed because the start may be infeasible, and a set need not be convex.
        """
        params = list(self.values)
        old = [self._fitted(self.values[param], param, "Lookahead") for param in params]
        points = dict(zip(params, map(torch.empty_like, old), strict=True))
        columns = (list(map(local, column)) for column in (points.values(), old, params))
        for _, (new, slow, fast) in in_blocks(*columns):
            new.assign(slow)
            new.lerp(fast.widened(), alpha)
        if (method := self._method) is None or alpha == 1:
            return points
        for group in self._optimizer.param_groups:
            prox = self._description.prox(group)
            if prox is not None and not isinstance(prox, EntropicSimplex):
                trained = (p for p in group["params"] if p.requires_grad or method.state.get(p))
                _project(prox, points, [param for param in trained if param in points])
        method._constrain(points, VANISHING_STEP)
        return points


def _project(prox: Prox, points: dict[Tensor, Tensor], params: list[Tensor]) -> None:
    if is_elementwise(prox):
        for _, (part,) in in_blocks([local(points[param]) for param in params]):
            apply_to_block(prox, part, VANISHING_STEP)
        return
    for param in params:
        _user_hooks.constrain(points, [param], lambda z: [prox(z[0], VANISHING_STEP)], "prox")


class Lookahead:
    r"""Damps the rotation of a game, by cutting across the path that any optimizers take.

    Every `period` iterations it moves a slow point $s$, and all parameters $z$ with it:

    $$s \leftarrow s + \alpha (z - s), \qquad z \leftarrow s$$

    Call `step()` after each iteration, as for a scheduler. The slow point starts where the
    parameters are just before the first optimizer step. To keep it feasible, each `prox`,
    `coupling_prox` or `resolvent` is called on it with a vanishing step.

    Args:
        optimizers: one optimizer or a list, from this package or not. Include every player.
        period: the number of iterations between two moves of the slow point.
        alpha: $\alpha$ in (0, 1]. With 1 nothing changes.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = torch.optim.SGD([x], lr=1.0)
        >>> lookahead = Lookahead(optimizer, period=4, alpha=0.25)
        >>> x.grad = -torch.ones(1)
        >>> for _ in range(4):
        ...     optimizer.step()
        ...     lookahead.step()
        >>> x.item()
        1.0

    References:
        Chavdarova et al. (2021), [Taming GANs with
        Lookahead-Minmax](https://arxiv.org/abs/2006.14567).
    """

    optimizers = checks.FixedOption()

    def __init__(
        self, optimizers: Optimizer | Iterable[Optimizer], period: int = 5, alpha: float = 0.5
    ) -> None:
        self._period, self._alpha = _checked(period, alpha)
        listed = optimizers if isinstance(optimizers, Iterable) else [optimizers]
        self._parts = [_SlowPoint(optimizer) for optimizer in listed]
        params = self._parameters()
        if not params or len(set(params)) != len(params):
            raise ValueError("optimizers must be one or more optimizers that share no parameter")
        self._calls = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_slow" in state:  # This is a pickle of the first release.
            state["_parts"] = [_SlowPoint(optimizer) for optimizer in state.pop("_optimizers")]
            for part, slow in zip(state["_parts"], state.pop("_slow"), strict=True):
                part.values = dict(zip(part._parameters(), slow, strict=False))
        vars(self).update(state)

    @property
    def period(self) -> int:
        """The iterations between two updates of the slow point. It can be assigned."""
        return self._period

    @period.setter
    def period(self, value: int) -> None:
        self._period = _checked(value, 1.0)[0]

    @property
    def alpha(self) -> float:
        """The share of the way that the slow point moves. It can be assigned."""
        return self._alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._alpha = _checked(1, value)[1]

    def step(self) -> None:
        """Count one iteration, and at every `period`-th move all players to the slow point."""
        refuse_capture("Lookahead.step()", "call it between replays")
        if any(part._method and part._method.stage for part in self._parts):
            raise RuntimeError(
                "Lookahead.step() was called in the middle of an iteration; "
                "call it only when optimizer.stage == 0"
            )
        if [part for part in self._parts if part._reloads.happened()]:
            warn_caller(
                "an optimizer's state was loaded and Lookahead's was not, so its slow point will "
                "pull the weights toward the steps that you took back; build a new Lookahead, or "
                "load it too"
            )
        with Neutral(self._parameters):
            for part in self._parts:
                part._reloads.start()
                part.adopt_new_parameters()
            if (self._calls + 1) % self._period == 0:
                points = [part.advanced(self._alpha) for part in self._parts]
                for part, values in zip(self._parts, points, strict=True):
                    part.move_to(values)
        remove_unused_hooks()
        self._calls += 1

    def state_dict(self) -> dict[str, Any]:
        """Return the options, the count of calls and the slow point.

        `calls` is None before the first step. A parameter that was added later and has no slow
        point yet is saved as NaN, so that the keys and shapes are the same at all times.
        """
        params = self._parameters()
        slow = {param: value for part in self._parts for param, value in part.values.items()}

        def placeholder(param: Tensor) -> Tensor:
            snapshot = checkpoint.snapshot(param)
            return snapshot.fill_(math.nan) if slow else snapshot

        return {
            **checkpoint.header("Lookahead"),
            "period": self._period,
            "alpha": self._alpha,
            "calls": self._calls if slow else None,
            "slow": [slow[p] if p in slow else placeholder(p) for p in params],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of a saved state. An error changes nothing."""
        checkpoint.check_header(state_dict, "Lookahead", ["period", "alpha", "calls", "slow"])
        params, started = self._parameters(), state_dict["calls"] is not None
        saved = checkpoint.restored_buffers(state_dict["slow"], params)
        slow = {
            params[index]: value
            for index, value in saved.items()
            if started and not (value.numel() and full_tensor(value).isnan().all())
        }
        calls = checks.integer("calls", state_dict["calls"], at_least=0) if started else 0
        self._period, self._alpha = _checked(state_dict["period"], state_dict["alpha"])
        self._calls, self._parts = calls, [_SlowPoint(part._optimizer) for part in self._parts]
        for part in self._parts:
            part.values = {param: slow[param] for param in part._parameters() if param in slow}
            if part.values:
                part._subscription.close()

    def _parameters(self) -> list[Tensor]:
        return [param for part in self._parts for param in part._parameters()]


def _checked(period: int, alpha: float) -> tuple[int, float]:
    return (
        checks.integer("period", period, at_least=1),
        checks.number("alpha", alpha, above=0, at_most=1),
    )
