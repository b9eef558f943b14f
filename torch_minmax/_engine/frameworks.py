"""Recognises the wrappers that drive an optimizer without telling it."""

import inspect
from typing import Any

from torch._compile import _disable_dynamo
from torch.optim import Optimizer

from .types import Closure

# `torch.compiler.disable` without its slow import. A step is a few fused kernels already, and left
# out of the graph it cannot cause a recompilation.
eager = _disable_dynamo


def calling_instance(class_name: str) -> Any:
    """The nearest object up the call stack whose class, or a base of it, has this name."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_varnames[:1] == ("self",):
            candidate = frame.f_locals.get("self")
            if any(base.__name__ == class_name for base in type(candidate).__mro__):
                return candidate
        frame = frame.f_back
    return None


def unwrap(optimizer: Any, name: str = "optimizer") -> Optimizer:
    """The optimizer inside Lightning's and Accelerate's wrappers."""
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"{name} must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
    return optimizer


def stage_of(optimizer: Optimizer) -> int:
    """The stage of any optimizer; ours keep it in their groups, where ZeRO mirrors it."""
    group = optimizer.param_groups[0]
    return int(group["stage"]) if "format_version" in group else 0


def refuse_lightning_accumulation(closure: Closure) -> None:
    """Lightning's closure replays only the last of the batches that it accumulated."""
    trainer = getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)
    if getattr(trainer, "accumulate_grad_batches", 1) > 1:
        raise RuntimeError(
            "with accumulate_grad_batches > 1, Lightning's closure would give the later stages one "
            "batch's share of the gradient. Use manual optimization, and call step() after each "
            "accumulated gradient; or use a one-stage method such as OptimisticAdam"
        )
