"""The optimizer's side of `torch.amp.GradScaler`.

A scaler would skip `step` after an overflow, which leaves one player a stage behind the other.
Our optimizers therefore declare `_step_supports_amp_scaling` and are always called, with the
attributes `grad_scale` and `found_inf` set.
"""

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._types import Closure
from .instances import live_instances
from .sharding import in_process_group, local

_scalers: weakref.WeakSet[Any] = weakref.WeakSet()


class TakesScaledGradients:
    _step_supports_amp_scaling = True


class Unscaled(NamedTuple):
    """What is known of the gradients in `.grad`."""

    overflowed: bool = False
    # Float16 gradients would underflow without the loss scale, so they keep it.
    half_scale: Tensor | None = None


def gradients(optimizer: Optimizer) -> list[Tensor]:
    return [p.grad for g in optimizer.param_groups for p in g["params"] if p.grad is not None]


def is_active(optimizer: Optimizer) -> bool:
    """Whether this is inside `scaler.step(optimizer)`."""
    return hasattr(optimizer, "found_inf")


def overflowed(optimizer: Optimizer) -> bool:
    return bool(getattr(optimizer, "found_inf", False))


def remaining_scale(optimizer: Optimizer, gradient: Tensor) -> Tensor | None:
    """The factor that `gradient` still holds while companions look at it."""
    if isinstance(optimizer, TakesScaledGradients) and gradient.dtype != torch.float16:
        return None
    return getattr(optimizer, "grad_scale", None)  # a stock fused optimizer unscales as it steps


def forget(optimizer: Optimizer) -> None:
    """Drop the scaler's attributes, which it leaves behind when `step` raises."""
    for name in ("grad_scale", "found_inf"):
        vars(optimizer).pop(name, None)


def unscale(optimizer: Optimizer) -> Unscaled:
    """Remove the loss scale from the gradients that `step()` was called with."""
    if not is_active(optimizer):
        return Unscaled()
    scaler = _scaler_of(optimizer) if in_process_group() else None
    if hasattr(scaler, "process_group"):  # so far it has looked at this rank's shard alone
        return _unscale_through(scaler, optimizer)
    return _divide(optimizer, overflowed(optimizer))


def evaluate(optimizer: Optimizer, closure: Closure) -> tuple[Any, Unscaled]:
    """Call the closure, and remove the loss scale from its gradients.

    Inside `scaler.step(optimizer, closure)` the attributes describe only the gradients from before
    the call. New ones go through the scaler itself, so that it learns of an overflow and so that
    the closure may call `unscale_` in order to clip.
    """
    if not is_active(optimizer):
        with torch.enable_grad():
            return closure(), Unscaled()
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


def _scaler_of(optimizer: Optimizer) -> Any:
    for search in False, True:
        if search:
            _scalers.update(live_instances("torch.amp.grad_scaler", "GradScaler"))
        for scaler in _scalers:
            record = getattr(scaler, "_per_optimizer_states", {}).get(id(optimizer))
            if record is not None and record["stage"].name != "STEPPED":
                return scaler
    return None


def _unscale_through(scaler: Any, optimizer: Any) -> Unscaled:
    record, optimizer.grad_scale = scaler._per_optimizer_states[id(optimizer)], None
    if record["stage"].name == "READY":
        if hasattr(scaler, "process_group"):
            scaler.unscale_(optimizer)  # which makes the ranks agree on an overflow
        else:
            scaler._check_inf_per_device(optimizer)
            optimizer.grad_scale, record["stage"] = scaler._scale, type(record["stage"]).UNSCALED
    return _divide(optimizer, any(flag.item() for flag in record["found_inf_per_device"].values()))


@torch.no_grad()
def _divide(optimizer: Optimizer, overflow: bool) -> Unscaled:
    if overflow:
        _tell_accelerate_of_the_skip(optimizer)
        return Unscaled(overflowed=True)
    scale = getattr(optimizer, "grad_scale", None)
    for gradient in gradients(optimizer):
        if scale is not None and gradient.dtype != torch.float16:
            local(gradient).div_(scale.to(gradient.device, non_blocking=True).reshape(()))
    return Unscaled(half_scale=scale)


def _tell_accelerate_of_the_skip(optimizer: Optimizer) -> None:
    """Its `step_was_skipped`, which holds back schedulers, only asks whether `step` was called."""
    if "step" in vars(optimizer):  # as Accelerate patches it
        for wrapper in live_instances("accelerate.optimizer", "AcceleratedOptimizer"):
            if vars(wrapper).get("optimizer") is optimizer:
                wrapper._accelerate_step_called = False
