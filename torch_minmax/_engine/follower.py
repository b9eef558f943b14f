"""Lets a companion follow the iterations of any optimizer, ours or a stock one."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .base import StagedOptimizer
from .frameworks import stage_of, unwrap


def method_of(optimizer: Optimizer) -> StagedOptimizer | None:
    """Our optimizer, if `optimizer` is one or is ZeRO around one."""
    inner = getattr(optimizer, "optim", optimizer)
    return inner if isinstance(inner, StagedOptimizer) else None


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


class Follower:
    """Receives `_before_stage` and `_after_iteration`, as described in `Observer`."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = unwrap(optimizer)
        self._attach()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()  # the copied optimizer comes without hooks

    def _before_stage(self, stage: int) -> None:
        raise NotImplementedError

    def _after_iteration(self, stages: int) -> None:
        raise NotImplementedError

    def _attach(self) -> None:
        if isinstance(self._optimizer, StagedOptimizer):
            self._optimizer._observers.append(self)
        else:
            self._optimizer.register_step_pre_hook(self._pre_step)
            self._optimizer.register_step_post_hook(self._post_step)

    def _pre_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        self._next_stage = stage_of(optimizer)
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._saw_gradient()
            return None

        def observed() -> Any:
            loss = closure()
            self._saw_gradient()
            return loss

        return args[:1], {**kwargs, "closure": observed}

    @torch.no_grad()
    def _saw_gradient(self) -> None:
        if not getattr(self._optimizer, "found_inf", False):
            self._before_stage(self._next_stage)
        self._next_stage += 1

    @torch.no_grad()
    def _post_step(self, optimizer: Optimizer, *_: Any) -> None:
        if stage_of(optimizer) == 0 and not getattr(optimizer, "found_inf", False):
            self._after_iteration(self._next_stage)
