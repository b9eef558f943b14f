"""Checks the arguments of `Multipliers`."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._interop.torch_calls import checked_at_run_time, is_in_backward
from .._tensors import to_device
from .._types import Prox
from ..prox._base import VANISHING_STEP, coupled_dims, ignores_shifts

# `init` may miss the multipliers' set by this share, as weights that were rounded to 3 digits do.
_ROUNDING = 5e-3


def nearest_point(prox: Prox | None, point: Tensor) -> Tensor:
    """Return the feasible point nearest to `point`, or raise if the prox cannot be used."""
    try:
        result = point if prox is None else checks.apply_prox(prox, point.clone(), VANISHING_STEP)
    except (TypeError, ValueError, IndexError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "device" in str(error):
            return point  # The prox's tensors are on a device to which the module has yet to move.
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"prox must take a vector of {len(point)} multipliers and a step, but: {error}"
        ) from error
    if type(result) is Tensor and not result.isfinite().all():
        raise ValueError("prox must give a finite point for zeros, where the multipliers start")
    return result


def numbers(name: str, value: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert a number, a list, an array or a tensor. No tensor is read back from its device."""
    if isinstance(value, list | tuple) and any(isinstance(each, Tensor) for each in value):
        parts = [numbers(name, each, device, dtype).squeeze() for each in value]
        if len({part.shape for part in parts}) == 1:
            return torch.stack(parts)
    else:
        with suppress(TypeError, ValueError, RuntimeError):
            if isinstance(value, Tensor):
                tensor = value.detach()
            elif hasattr(value, "__array__"):  # torch refuses some views, such as a reversed one.
                tensor = torch.from_numpy(value.__array__().copy())
            else:
                tensor = torch.tensor(value, dtype=dtype, device="cpu")
            if not tensor.is_complex():
                return to_device(tensor, device, dtype)
    raise TypeError(
        f"{name} must be a real number, or a list, an array or a tensor of them, got {_kind(value)}"
    )


def start(init: Any, size: int, prox: Prox | None, entropic: bool) -> Tensor | None:
    """Return `init` as a vector on the CPU, or None for the default, which suits every prox."""
    if isinstance(init, int | float) and init == 0:
        return None
    point = numbers("init", init, torch.device("cpu"), torch.float64)
    if point.shape not in ((), (size,)):
        raise ValueError(
            f"init has shape {tuple(point.shape)}, but size is {size}; pass one number, or one "
            "for each multiplier"
        )
    point = point.expand(size).clone()
    if not point.isfinite().all():
        raise ValueError(f"init must be finite, got {init!r}")
    if entropic and not (point > 0).all():
        raise ValueError("init must be positive with EntropicSimplex, where a weight of 0 stays 0")
    nearest = nearest_point(prox, point)
    if (nearest - point).abs().max() > _ROUNDING * point.abs().max():
        raise ValueError(
            f"init lies outside the set of prox={prox!r}; the multiplier of an inequality is 0 or "
            "more, and weights on a simplex must be divided by their sum"
        )
    return nearest


def is_simplex(prox: Prox | None, like: Tensor) -> bool:
    """Return True if the prox fixes the multipliers' sum, as a plain or capped simplex does."""
    if coupled_dims(prox) == ():
        return False
    like = torch.empty_like(like, device="cpu") if like.is_meta else like
    return ignores_shifts(lambda point, _: nearest_point(prox, point), like, (0,))


def as_vectors(
    like: Tensor, violations: Tensor, index: Tensor | None, measured: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Check the arguments of a call. Return the violations, their index, and what moves by them."""
    if not (isinstance(violations, Tensor) and violations.is_floating_point()):
        raise TypeError(
            f"violations must be a floating-point tensor, got {_kind(violations)}; to move the "
            "multipliers by plain numbers, call update(violations) and read values. For a term of "
            "the loss, join tensors with torch.stack, and pass a count or a flag as measured"
        )
    if violations.device != like.device:
        raise ValueError(
            f"violations is on {violations.device} and the multipliers on {like.device}; "
            "move them with .to(device), as any module"
        )
    shape = violations.shape
    if index is not None:
        index = _per_violation(shape, "index", index)
        is_other = index.is_floating_point() or index.is_complex() or index.dtype == torch.bool
        if is_other and len(index):  # torch takes an empty list for one of floats.
            raise TypeError(f"index must hold integers, got {index.dtype}; pass index.long()")
        index = to_device(_require_range(index.long(), len(like)), like.device)
    elif shape != like.shape and (shape != () or len(like) != 1):
        raise ValueError(
            f"violations has shape {tuple(shape)}, but size is {len(like)}; pass one for each "
            "multiplier, or an index that says which each belongs to"
        )
    violations = violations.reshape(-1)
    e = violations if measured is None else _per_violation(shape, "measured", measured)
    return violations, index, to_device(e.detach(), like.device, like.dtype)


def _per_violation(shape: torch.Size, name: str, value: Any) -> Tensor:
    """Check that an argument has one entry for each violation, and return it as a vector."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.as_tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor, got {_kind(value)}") from None
    if tensor.shape != shape and not tensor.numel() == math.prod(shape) == 1:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)} and violations {tuple(shape)}; "
            "give it one entry for each violation"
        )
    return tensor.reshape(-1).contiguous()


def _kind(value: Any) -> object:
    """Describe an argument for an error, and for a list or a tuple also what it holds."""
    if isinstance(value, list | tuple) and value:
        kinds = sorted({type(each).__name__ for each in value})
        return f"a {type(value).__name__} of {' and '.join(kinds)}"
    return value.dtype if isinstance(value, Tensor) else type(value).__name__


@checked_at_run_time
def _require_range(index: Tensor, size: int) -> None:
    """Raise for an index outside 0 to size − 1, which plain indexing would wrap around."""
    if not index.is_cpu:  # Reading the index would wait, so a kernel asserts the range.
        index.new_empty(1).expand(size).index_select(0, index)
    elif type(index) is Tensor and len(index):
        least, most = map(int, index.aminmax())
        if least < 0 or most >= size:
            raise IndexError(
                f"index holds {least if least < 0 else most}, but size is {size}; number the "
                f"multipliers from 0 to {size - 1}, or raise size"
            )


@checked_at_run_time
def refuse_recomputing(e: Tensor, _: int) -> None:
    if is_in_backward():
        raise RuntimeError(
            "Multipliers was called again by activation checkpointing, and would move twice; "
            "return the violations from the checkpointed function, and call it outside"
        )
