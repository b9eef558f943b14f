"""Notices a loss function that gives a network the same batch at every call."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized


class RepeatedInputs:
    """Finds the samples that reach the first layer with any of `params`, at every call."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params = set(params)
        self._layer: nn.Module | None = None
        self._current: list[Tensor] = []
        self._first: list[Tensor] | None = None
        self._repeated: list[Tensor] = []  # for each input in `_first`, a flag for each row

    def record(self, layer: nn.Module, args: tuple[Any, ...]) -> None:
        given = args[0] if args else None
        if not (isinstance(given, Tensor) and given.is_floating_point() and given.dim() > 1):
            return
        if given.layout is not torch.strided or given.is_nested or _is_transformed(given):
            return
        if self._layer is None and not self._params.isdisjoint(_own_parameters(layer)):
            self._layer = layer
        if layer is self._layer:
            self._current.append(given.detach().flatten(1).clone())

    def end_call(self) -> None:
        current, self._current = self._current, []
        if self._first is None:
            self._first = current
            self._repeated = [rows.new_ones(len(rows), dtype=torch.bool) for rows in current]
        for index, (old, flags) in enumerate(zip(self._first, self._repeated, strict=True)):
            is_alike = index < len(current) and current[index].shape == old.shape
            self._repeated[index] = flags & ((old == current[index]).all(1) if is_alike else False)

    def can_be_memorised(self) -> bool:
        """Return True if some samples repeat, and there is a parameter for each of them.

        Equal samples count once, since a generator that has collapsed to a point is no mistake.
        """
        pairs = zip(self._first or [], self._repeated, strict=True)
        kept = [rows[flags].cpu().double() for rows, flags in pairs]
        count = sum(rows.unique(dim=0).shape[0] for rows in kept if rows.numel())
        return len(self._repeated) < count <= sum(param.numel() for param in self._params)


def _own_parameters(layer: nn.Module) -> list[nn.Parameter]:
    return list(layer.parameters(recurse=is_parametrized(layer)))


def _is_transformed(tensor: Tensor) -> bool:
    """Return True inside `torch.vmap` and its relatives, whose tensors must not be kept."""
    functorch = getattr(torch._C, "_functorch", None)
    return bool(getattr(functorch, "is_functorch_wrapped_tensor", lambda _: False)(tensor))
