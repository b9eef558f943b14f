"""Joins the parameters that take part in a stage into flat real vectors.

Under FSDP2 every rank holds the whole vector.
"""

from operator import attrgetter

import torch
from torch import Tensor

from .._checks import apply_prox
from .._engine.sweep import ActiveGroup
from .._interop.sharding import are_plain_tensors, full_tensor, local, placed_like
from .._kernels.foreach import MULTI_TENSOR
from .._tensors import flatten, unflatten
from .._types import Scalar
from ..prox._base import is_elementwise


def real_numel(param: Tensor) -> int:
    return param.numel() * (1 + param.is_complex())


class FlatParameters:
    def __init__(self, groups: list[ActiveGroup]) -> None:
        self.groups = groups
        self.params = [param for active in groups for param in active.params]
        self.entries = [entry for active in groups for entry in active.entries]
        self._sizes = [sum(map(real_numel, active.params)) for active in groups]
        kinds = set(map(attrgetter("device", "dtype"), self.params))
        self._plain = (
            len(kinds) == 1 and are_plain_tensors(self.params) and not self.params[0].is_complex()
        )

    def vector(self, tensors: list[Tensor]) -> Tensor:
        """Join one tensor for each parameter into a new vector."""
        if not self._plain:
            parts = (full_tensor(tensor).to(self.params[0].device) for tensor in tensors)
            tensors = [torch.view_as_real(t) if t.is_complex() else t for t in parts]
        return flatten(tensors)

    def buffer(self, name: str) -> Tensor:
        return self.vector([entry[name] for entry in self.entries])

    def by_group(self, vector: Tensor) -> tuple[Tensor, ...]:
        return tuple(vector.split(self._sizes))

    def write(self, vector: Tensor) -> None:
        if self._plain:
            MULTI_TENSOR.copy_(self.params, unflatten(vector, self.params))
            return
        parts = vector.split(list(map(real_numel, self.params)))
        values = [
            placed_like(_shaped(part, param).to(param.device), param)
            for part, param in zip(parts, self.params, strict=True)
        ]
        MULTI_TENSOR.copy_(list(map(local, self.params)), list(map(local, values)))
        torch.autograd.graph.increment_version(self.params)

    def prox(self, vector: Tensor, steps: list[Scalar]) -> Tensor:
        """Apply each group's prox to its part of the vector in place, with that group's step."""
        for active, own, step in zip(self.groups, self.by_group(vector), steps, strict=True):
            if active.prox is None:
                continue
            if is_elementwise(active.prox):
                own.copy_(apply_prox(active.prox, own, step))
                continue
            for part, param in zip(unflatten(own, active.params), active.params, strict=True):
                part.copy_(apply_prox(active.prox, part.to(param), step))
        return vector


def _shaped(part: Tensor, param: Tensor) -> Tensor:
    if param.is_complex():
        part = torch.complex(part[::2], part[1::2])
    return part.view(param.shape)
