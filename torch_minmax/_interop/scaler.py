"""The optimizer's side of `torch.amp.GradScaler`.

A scaler would skip `step` after an overflow, which leaves one player a stage behind the other.
Our optimizers therefore declare `_step_supports_amp_scaling` and are always called, with the
attributes `grad_scale` and `found_inf` set.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._kernels.vector import in_blocks
from .._tensors import to_device
from .._types import Closure
from . import callers, lightning
from .sharding import in_process_group, is_fsdp1_shard, local
from .wrappers import nested_in

_SCALERS = "torch.amp.grad_scaler"


class _SupportsAmpScaling:
    """Reads as True, except when Lightning asks in order to clip gradients."""

    def __get__(self, optimizer: object, owner: type | None = None) -> bool:
        return not lightning.wants_to_clip(_SCALERS, _is_unscaled)


class TakesScaledGradients:
    _step_supports_amp_scaling = _SupportsAmpScaling()


class Unscaled(NamedTuple):
    """The outcome of removing the loss scale from the gradients in `.grad`."""

    overflowed: bool = False
    # Float16 gradients would underflow without the loss scale, so they keep it.
    half_scale: Tensor | None = None


_NOT_SCALED = Unscaled()


def gradients(optimizer: Optimizer) -> list[Tensor]:
    groups = optimizer.param_groups
    return [grad for group in groups for p in group["params"] if (grad := p.grad) is not None]


def is_active(optimizer: Optimizer) -> bool:
    """Return True inside `scaler.step(optimizer)`."""
    return hasattr(optimizer, "found_inf")


def overflowed(optimizer: Optimizer) -> bool:
    return bool(getattr(optimizer, "found_inf", False))


def remaining_scale(optimizer: Optimizer, gradient: Tensor) -> Tensor | None:
    """Return the loss scale that `gradient` still holds when a companion reads it, if any."""
    if isinstance(optimizer, TakesScaledGradients) and gradient.dtype != torch.float16:
        return None
    return getattr(optimizer, "grad_scale", None)  # a stock fused optimizer unscales as it steps


def forget(optimizer: Optimizer) -> None:
    """Drop the scaler's attributes, which it leaves behind when `step` raises."""
    for name in ("grad_scale", "found_inf"):
        vars(optimizer).pop(name, None)


def unscale(optimizer: Optimizer) -> Unscaled:
    """Remove the loss scale from the gradients that `step()` was called with."""
    if "found_inf" not in vars(optimizer):
        return _NOT_SCALED
    scaler = _scaler_of(optimizer) if in_process_group() else None
    # A sharded scaler has so far checked only this rank's shard.
    if hasattr(scaler, "process_group"):
        return _unscale_through(scaler, optimizer)
    if scaler is None and in_process_group() and _holds_fsdp1_shards(optimizer):
        raise RuntimeError(
            "the loss scaler is not one of torch's, so an overflow of one rank's shard might not "
            "reach the others; use torch's ShardedGradScaler, or a subclass that calls its step"
        )
    return _divide(optimizer, overflowed(optimizer))


def _holds_fsdp1_shards(optimizer: Optimizer) -> bool:
    return any(
        is_fsdp1_shard(param) for group in optimizer.param_groups for param in group["params"]
    )


def evaluate(optimizer: Optimizer, closure: Closure) -> tuple[Any, Unscaled]:
    """Call the closure, and remove the loss scale from its gradients.

    Inside `scaler.step(optimizer, closure)` the attributes describe only the gradients from before
    the call. New ones go through the scaler itself, so that it learns of an overflow and so that
    the closure may call `unscale_` in order to clip.
    """
    if not is_active(optimizer):
        with torch.enable_grad():
            return closure(), _NOT_SCALED
    scaler = _scaler_of(optimizer)
    if scaler is None:
        raise RuntimeError(
            "a closure's gradients can only be unscaled by a torch.amp.GradScaler, and none was "
            "found; call the closure yourself and then step(), once for each stage"
        )
    record = scaler._per_optimizer_states[id(optimizer)]
    status, record["stage"] = record["stage"], type(record["stage"]).READY
    before = [(gradient, gradient._version) for gradient in gradients(optimizer)]
    with torch.enable_grad():
        loss = closure()
    after = gradients(optimizer)
    if not after:
        return loss, Unscaled()
    unchanged = [(id(g), version) for g, version in before] == [(id(g), g._version) for g in after]
    if unchanged and record["stage"].name == "READY":
        record["stage"] = status
    return loss, _unscale_through(scaler, optimizer)


class ScalerSearch:
    """Finds the scaler of gradients that are used outside `scaler.step`, by `extrapolation()`.

    A scaler notes that `unscale_` was called until its next `update`. If the user calls it before
    `extrapolation()`, the scaler would take the second gradients for unscaled too, and the step
    would be too long by the loss scale. So that note is cleared.
    """

    def __init__(self) -> None:
        self._known: Callable[[], Any] | None = None  # None before the first search

    def note(self, optimizer: Optimizer) -> None:
        """Remember the scaler, if its `step` is the caller."""
        if is_active(optimizer) and (scaler := _scaler_of(optimizer)) is not None:
            self._known = weakref.ref(scaler)

    def unscale(self, optimizer: Optimizer, size_matters: bool) -> Unscaled:
        """Leave the scaler ready for new gradients, and unscale these if their size matters."""
        optimizer = nested_in(optimizer)[-1]  # The scaler knows it by its identity.
        if self._known is None:  # Only the heap can tell before the first `scaler.step`.
            scalers = callers.instances_of(torch.amp.GradScaler)
            found = [weakref.ref(each) for each in scalers if _is_unscaled(each, optimizer)]
            self._known = found[0] if found else lambda: None
        scaler = self._known()
        if scaler is None or not (size_matters or _is_unscaled(scaler, optimizer)):
            return _NOT_SCALED
        record = scaler._per_optimizer_states[id(optimizer)]
        if record["stage"].name == "STEPPED":  # The scaler itself reports the missing `update`.
            return _NOT_SCALED
        try:
            return _unscale_through(scaler, optimizer)
        finally:
            record["stage"] = type(record["stage"]).READY
            forget(optimizer)


def _record(scaler: object, optimizer: object) -> Any:
    return getattr(scaler, "_per_optimizer_states", {}).get(id(optimizer))


def _is_unscaled(scaler: object, optimizer: object) -> bool:
    record = _record(scaler, optimizer)
    return record is not None and record["stage"].name == "UNSCALED"


def _scaler_of(optimizer: Optimizer) -> Any:
    """Return the scaler whose `step` is on the call stack, or None if it is not one of torch's."""
    scaler = callers.owner(_SCALERS)
    return None if _record(scaler, optimizer) is None else scaler


def _unscale_through(scaler: Any, optimizer: Any) -> Unscaled:
    record, optimizer.grad_scale = scaler._per_optimizer_states[id(optimizer)], None
    if record["stage"].name == "READY":
        if hasattr(scaler, "process_group"):
            scaler.unscale_(optimizer)  # This makes the ranks agree on an overflow.
        else:
            scaler._check_inf_per_device(optimizer)
            optimizer.grad_scale, record["stage"] = scaler._scale, type(record["stage"]).UNSCALED
    return _divide(optimizer, any(flag.item() for flag in record["found_inf_per_device"].values()))


@torch.no_grad()
def _divide(optimizer: Optimizer, overflow: bool) -> Unscaled:
    if overflow:
        _tell_accelerate_of_the_skip(optimizer)
        return Unscaled(overflowed=True)
    if (scale := getattr(optimizer, "grad_scale", None)) is not None:
        wide = [local(g) for g in gradients(optimizer) if g.dtype != torch.float16]
        for gradient in wide:
            if gradient.layout is not torch.strided:
                gradient.div_(scale.to(gradient.device).reshape(()))
        for _, (part,) in in_blocks([g for g in wide if g.layout is torch.strided]):
            divisor = to_device(scale, part[0].device).reshape(())
            part.each.div_(part, part.cast(divisor) if part[0].itemsize > 2 else divisor)
    return Unscaled(half_scale=scale)


def _tell_accelerate_of_the_skip(optimizer: Optimizer) -> None:
    """Make Accelerate's `step_was_skipped` true. It only tests whether `step` was called."""
    wrapper: Any = callers.owner("accelerate.optimizer")
    if getattr(wrapper, "optimizer", None) is optimizer:
        wrapper._accelerate_step_called = False
