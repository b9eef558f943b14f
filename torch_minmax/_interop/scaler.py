"""The optimizer's side of `torch.amp.GradScaler`.

A scaler would skip `step` after an overflow, which leaves one player a stage behind the other.
Our optimizers therefore declare `_step_supports_amp_scaling` and are always called, with the
attributes `grad_scale` and `found_inf` set.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._kernels.vector import in_blocks
from .._types import Closure
from . import callers
from .sharding import in_process_group, is_fragment, local

_SCALERS = "torch.amp.grad_scaler"
_LIGHTNINGS_PLUGINS = "plugins.precision.amp"


class _Claim:
    """True, except to Lightning when it wants to clip, which it denies to whoever unscales.

    It then unscales the gradients itself, if it has a scaler at all.
    """

    def __get__(self, optimizer: object, owner: type | None = None) -> bool:
        frame = callers.nearest(_SCALERS, _LIGHTNINGS_PLUGINS)
        if frame is None or frame.f_globals["__name__"] == _SCALERS:
            return True
        names = frame.f_locals
        plugin, model = names["self"], names.get("model")
        if getattr(plugin, "scaler", None) is None or frame.f_code.co_name == "unscale_gradients":
            return False
        if frame.f_code.co_name == "clip_gradients":  # which is right once they are unscaled
            record = _record(plugin.scaler, names.get("optimizer"))
            return record is None or record["stage"].name != "UNSCALED"
        return not getattr(getattr(model, "_trainer", None), "gradient_clip_val", None)


class TakesScaledGradients:
    _step_supports_amp_scaling = _Claim()


class Unscaled(NamedTuple):
    """What is known of the gradients in `.grad`."""

    overflowed: bool = False
    # Float16 gradients would underflow without the loss scale, so they keep it.
    half_scale: Tensor | None = None


_PLAIN = Unscaled()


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
    if "found_inf" not in vars(optimizer):
        return _PLAIN
    scaler = _scaler_of(optimizer) if in_process_group() else None
    if hasattr(scaler, "process_group"):  # so far it has looked at this rank's shard alone
        return _unscale_through(scaler, optimizer)
    if scaler is None and in_process_group() and _holds_fragments(optimizer):
        raise RuntimeError(
            "the loss scaler is not one of torch's, so an overflow of one rank's shard might not "
            "reach the others; use torch's ShardedGradScaler, or a subclass that calls its step"
        )
    return _divide(optimizer, overflowed(optimizer))


def _holds_fragments(optimizer: Optimizer) -> bool:
    return any(is_fragment(param) for group in optimizer.param_groups for param in group["params"])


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


def _record(scaler: object, optimizer: object) -> Any:
    return getattr(scaler, "_per_optimizer_states", {}).get(id(optimizer))


def _scaler_of(optimizer: Optimizer) -> Any:
    """The scaler whose `step` is calling, or None if that is not one of torch's."""
    scaler = callers.owner(_SCALERS)
    return None if _record(scaler, optimizer) is None else scaler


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
    if (scale := getattr(optimizer, "grad_scale", None)) is not None:
        wide = [local(g) for g in gradients(optimizer) if g.dtype != torch.float16]
        for gradient in wide:
            if gradient.layout is not torch.strided:
                gradient.div_(scale.to(gradient.device).reshape(()))
        for _, (part,) in in_blocks([g for g in wide if g.layout is torch.strided]):
            divisor = scale.to(part[0].device, non_blocking=True).reshape(())
            part.each.div_(part, part.cast(divisor) if part[0].itemsize > 2 else divisor)
    return Unscaled(half_scale=scale)


def _tell_accelerate_of_the_skip(optimizer: Optimizer) -> None:
    """Its `step_was_skipped`, which holds back schedulers, only asks whether `step` was called."""
    wrapper: Any = callers.owner("accelerate.optimizer")
    if getattr(wrapper, "optimizer", None) is optimizer:
        wrapper._accelerate_step_called = False
