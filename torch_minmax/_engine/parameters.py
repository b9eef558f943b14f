"""Checks of parameters, gradients and state. They run before a stage changes anything."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._interop.sharding import are_finite, are_plain_tensors, full_tensor, is_fsdp1_shard, local
from .._kernels.normalization import STATISTICS
from .._types import Entry, Group, Prox
from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def name_in(group: Group, position: int, index: int) -> str:
    """Name a parameter for an error message, from its index in the group at `position`."""
    if index < len(group.get("param_names", ())):
        return f"parameter {group['param_names'][index]!r}"
    return f"parameter {index} of group {group.get('name', position)!r}"


def name_of(optimizer: Optimizer, param: Tensor) -> str:
    """Search for a parameter's name. This is slow, so call it only on the way to an error."""
    for position, group in enumerate(optimizer.param_groups):
        for index, other in enumerate(group["params"]):
            if other is param:
                return name_in(group, position, index)
    return "a parameter"


def check_gradient(optimizer: Optimizer, param: Tensor) -> None:
    if (gradient := param.grad) is None:
        return
    found, wanted = ((tuple(t.shape), t.device, t.is_complex()) for t in (gradient, param))
    if found != wanted:
        raise RuntimeError(
            f"{name_of(optimizer, param)} has shape {wanted[0]} on {wanted[1]}, and its gradient "
            f"{found[0]} on {found[1]}; call zero_grad() and backward() after changing a parameter"
        )


def check_finite(optimizer: Optimizer, params: list[Tensor]) -> None:
    """Raise if a gradient holds inf or NaN. This waits for the device once, unless it raises."""
    gradients = [param.grad for param in params if param.grad is not None]
    if are_finite(gradients):
        return
    first = next(p for p, g in zip(params, gradients, strict=True) if not are_finite([g]))
    raise FloatingPointError(
        f"the gradient of {name_of(optimizer, first)} is not finite, so it was not used; "
        "check the loss and its inputs, or lower lr"
    )


def check_prox(optimizer: Optimizer, param: Tensor, prox: Prox | None, flattened: bool) -> None:
    if prox is not None and param.is_complex():
        raise TypeError(
            f"{name_of(optimizer, param)} is complex, and a prox takes real tensors; "
            "optimize torch.view_as_real of it"
        )
    if (flattened or is_fsdp1_shard(param)) and not is_elementwise(prox):
        raise RuntimeError(
            f"{name_of(optimizer, param)} was flattened by a wrapper such as FSDP1 or "
            "DeepSpeed, so its prox would not see the model's tensors; use an elementwise "
            "prox, or shard with fully_shard (FSDP2)"
        )


def check_normalizable(optimizer: Optimizer, param: Tensor, entry: Entry, flattened: bool) -> None:
    if STATISTICS in entry and entry[STATISTICS].shape != (3,):
        raise RuntimeError(
            f"the state {STATISTICS!r} of {name_of(optimizer, param)} has shape "
            f"{tuple(entry[STATISTICS].shape)}, and must hold 3 numbers; leave it as it is when "
            "you resize a parameter, or delete it"
        )
    if flattened or is_fsdp1_shard(param):
        raise RuntimeError(
            f"{name_of(optimizer, param)} was flattened by a wrapper such as FSDP1 or DeepSpeed, "
            "so normalize=True would not see the model's tensors; use DDP, or shard with "
            "fully_shard (FSDP2)"
        )


def check_state(optimizer: Optimizer, param: Tensor, buffers: Iterable[tuple[str, Any]]) -> None:
    for key, buffer in buffers:
        if buffer is not None and buffer.shape != param.shape:
            raise RuntimeError(
                f"{name_of(optimizer, param)} has shape {tuple(param.shape)} and its state "
                f"{key!r} has {tuple(buffer.shape)}; after resizing a parameter, resize all of "
                "its state alike, or start it afresh with `del optimizer.state[param]`"
            )


def check_weights(
    optimizer: Optimizer, param: Tensor, prox: EntropicSimplex, is_start: bool
) -> None:
    if fault := prox._fault(full_tensor(param.detach()), is_start):
        raise ValueError(f"the entropic geometry needs {name_of(optimizer, param)} to {fault}")


def refuse_copied_groups(method: str) -> None:
    raise RuntimeError(
        f"{method} keeps its progress in param_groups, but they were replaced by copies, as by a "
        "wrapper that steps layer by layer; step the original groups together, give each layer an "
        "optimizer of its own, or use OptimisticAdam"
    )


def refuse_step_on_its_own(method: str) -> None:
    raise RuntimeError(
        f"{method} needs two gradients of the same batch, and step() got only one. Call "
        "step(closure), or call extrapolation() after a first backward pass and step() after a "
        "second. In Lightning, use automatic optimization in any precision but 16-mixed, which "
        "passes no closure, or call extrapolation() in manual optimization"
    )


def refuse_fsdp1_shards(optimizer: Optimizer, params: list[Tensor]) -> None:
    for param in filter(is_fsdp1_shard, params):
        raise RuntimeError(
            f"{name_of(optimizer, param)} was flattened by FSDP1, so {type(optimizer).__name__} "
            "would take the norm of one rank's shard; use DDP, or shard with fully_shard (FSDP2)"
        )


def refuse_lazy(optimizer: Optimizer, params: list[Tensor]) -> None:
    for param in filter(is_lazy, params):
        raise RuntimeError(
            f"{name_of(optimizer, param)} belongs to a lazy layer and has no shape yet; run the "
            "model once, or load its state_dict, first"
        )


class SharedMemory:
    """Finds parameters that overlap in memory. It searches again only if an address changes."""

    def __init__(self) -> None:
        self._addresses: list[int] = []
        self._overlaps: list[tuple[int, int]] = []

    def forget(self) -> None:
        """Make the next call search again, as it must after a parameter changed its shape."""
        self._addresses, self._overlaps = [], []

    def pairs(self, params: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        tensors = params
        if not are_plain_tensors(params):
            params = [p for p in params if not is_lazy(p) and _has_memory(local(p))]
            tensors = [local(param) for param in params]
        addresses = list(map(Tensor.data_ptr, tensors))
        if addresses != self._addresses:
            self._addresses, self._overlaps = addresses, list(_overlaps(tensors))
        return [(params[i], params[j]) for i, j in self._overlaps] if self._overlaps else []


def _has_memory(tensor: Tensor) -> bool:
    return (
        are_plain_tensors([tensor]) or type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    )


def _overlaps(tensors: list[Tensor]) -> Iterable[tuple[int, int]]:
    spans = []
    for index, tensor in enumerate(tensors):
        if tensor.numel() and not tensor.is_meta:
            last = sum(
                (n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True)
            )
            start = tensor.data_ptr()
            spans.append((start, start + (last + 1) * tensor.element_size(), index))
    reaching: list[tuple[int, int]] = []
    for start, end, index in sorted(spans):
        reaching = [(stop, other) for stop, other in reaching if stop > start]
        for _, other in reaching:
            first, second = tensors[other], tensors[index]
            if first.device == second.device and _share_an_entry(first, second):
                yield other, index
        reaching.append((end, index))


def _share_an_entry(first: Tensor, second: Tensor) -> bool:
    """Return True if two tensors whose address ranges overlap really have an entry in common.

    Views such as the columns of one matrix are interleaved, and yet share nothing.
    """
    if first.is_contiguous() and second.is_contiguous():
        return True
    return bool(torch.isin(_addresses(first), _addresses(second)).any())


def _addresses(tensor: Tensor) -> Tensor:
    result = torch.tensor(tensor.data_ptr(), device="cpu")
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        result = result[..., None] + torch.arange(size, device="cpu") * stride * tensor.itemsize
    return result


def refuse_shared(optimizer: Optimizer, first: Tensor, second: Tensor) -> None:
    raise RuntimeError(
        f"{name_of(optimizer, first)} and {name_of(optimizer, second)} share memory, so one's "
        "update would overwrite the other's; tie weights as `b.weight = a.weight`, which makes "
        "them one parameter, and build the optimizer afterwards"
    )


def warn_of_different_losses(optimizer: Optimizer, param: Tensor) -> None:
    warnings.warn(
        f"{name_of(optimizer, param)} has a gradient at only some stages of an iteration of "
        f"{type(optimizer).__name__}. Successive step() calls are the stages of one iteration: "
        "all must see the same loss, and only the last moves a parameter for good. Add the losses "
        "up and step once, give each player its own optimizer, or use OptimisticAdam",
        RuntimeWarning,
        stacklevel=2,
    )
