"""Watches what a network's first layer is given, for samples that repeat or barely differ."""

import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

# A layer cannot tell samples apart if their spread, times its largest weight, is below this.
SMALLEST_SIGNAL = 0.02
# It is slow to learn to if their spread is below this share of their distance from the origin.
SMALLEST_CONTRAST = 0.1


class FirstLayer:
    """The inputs of the first layer that has any of `params`, over several calls of a loss."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params = set(params)
        self._layer: nn.Module | None = None
        self._samples: Counter[int] = Counter()  # those of the call in progress, by their hash
        self._repeated: set[int] | None = None
        self._spread = 0.0  # the largest root mean square distance of a batch from its mean
        self._means: list[Tensor] = []  # of the batches that have the first one's shape

    def record(self, layer: nn.Module, args: tuple[Any, ...]) -> None:
        given = args[0] if args else None
        if not (isinstance(given, Tensor) and given.is_floating_point() and given.dim() > 1):
            return
        if given.layout is not torch.strided or given.is_nested or _is_transformed(given):
            return
        if self._layer is None and not self._params.isdisjoint(_own_parameters(layer)):
            self._layer = layer
        if layer is self._layer and given.numel():
            rows = given.detach().flatten(1).float().contiguous()
            self._samples.update(_hashes(rows))
            self._spread = max(self._spread, rows.var(0, correction=0).sum().sqrt().item())
            if not self._means or self._means[0].shape == rows.shape[1:]:
                self._means.append(rows.mean(0))

    def end_call(self) -> None:
        # Discrete data and a collapsed generator repeat within a call too, and are no mistake.
        single = {sample for sample, count in self._samples.items() if count == 1}
        self._repeated = single if self._repeated is None else self._repeated & single
        self._samples.clear()

    def can_memorise(self) -> bool:
        """Return True if some samples came at every call, and there is a parameter for each."""
        return 2 < len(self._repeated or ()) <= sum(param.numel() for param in self._params)

    def has_faint_inputs(self) -> bool:
        weights = [] if self._layer is None else _own_parameters(self._layer)
        largest = max((w.detach().abs().max().item() for w in weights if w.numel()), default=0.0)
        return 0 < self._spread * largest < SMALLEST_SIGNAL

    def has_offset_inputs(self) -> bool:
        """Return True if all samples lie close together, for their distance from the origin."""
        # A normalisation layer, whose weight is a vector, takes an offset out by itself.
        weights = [] if self._layer is None else _own_parameters(self._layer)
        if not self._means or all(weight.dim() < 2 for weight in weights):
            return False
        means = torch.stack(self._means)
        spread = math.sqrt(self._spread**2 + means.var(0, correction=0).sum().item())
        return self._spread > 0 and spread < SMALLEST_CONTRAST * means.mean(0).norm().item()


def _hashes(rows: Tensor) -> list[int]:
    """Return an integer for each row of float32 numbers, which depends on all of its bits."""
    factors = torch.arange(rows.shape[1], device=rows.device) * 2 * 0x9E3779B1 + 1
    return (rows.view(torch.int32) * factors).sum(1).tolist()


def _own_parameters(layer: nn.Module) -> list[nn.Parameter]:
    return list(layer.parameters(recurse=is_parametrized(layer)))


def _is_transformed(tensor: Tensor) -> bool:
    """Return True inside `torch.vmap` and its relatives, whose tensors must not be kept."""
    functorch = getattr(torch._C, "_functorch", None)
    return bool(getattr(functorch, "is_functorch_wrapped_tensor", lambda _: False)(tensor))
