"""How one group's tensors go through the kernels: decided once, and run at every stage.

A plan is derived and never saved. It holds no parameter, gradient or buffer, so it cannot go stale
unnoticed or keep their memory alive.
"""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from .._interop import sharding
from .._kernels import compiled
from .._kernels.blocks import Operands, ParameterBlock, Pool, Scratch
from .._kernels.directions import Plain
from .._kernels.geometry import Entropic, Euclidean, Rule, geometry_of
from .._kernels.layout import buckets, cut
from .._kernels.signature import recogniser
from .._kernels.tracing import Kernel
from .._kernels.vector import count
from .._tensors import working_dtype
from .._types import Prox
from ..prox._base import is_elementwise
from .method import Method


class Bound(NamedTuple):
    """A block with all that its rule takes."""

    block: ParameterBlock
    direction: Plain
    geometry: Euclidean
    counters: list[Tensor]  # a device's first block advances them all, in one launch

    def run(self, rule: Rule) -> None:
        block, direction, geometry, counters = self
        if block.steps:
            count(counters)
            # torch's fused kernels write behind autograd's back.
            torch.autograd.graph.increment_version(block.owners)
        rule(block, direction(block), geometry)
        block.finish()


class Plan:
    """For operands that have passed all checks.

    `key` stands for all that it was made for but the tensors. Rows with different `labels` must not
    share a block.
    """

    def __init__(
        self,
        method: Method,
        prox: Prox | None,
        operands: Operands,
        key: Hashable,
        labels: Sequence[Hashable],
        pool: Pool,
        fused: bool,
    ) -> None:
        self._method, self._prox, self._key = method, prox, key
        self._labels, self._pool, self._fused = labels, pool, fused
        self._flags = operands.saved  # whose identities are in the key
        self._geometry, self._elementwise = geometry_of(prox), is_elementwise(prox)
        self._recognises = recogniser([*chain(*operands.columns), *operands.steps])
        self._needs_views = any(map(_needs_view, operands.owners, operands.columns[1]))
        self._counters: dict[torch.device, list[int]] = {}
        for row, step in enumerate(operands.steps):
            self._counters.setdefault(step.device, []).append(row)
        self._lay_out(self._views(operands))

    def holds(self, key: Hashable, operands: Operands) -> bool:
        return key == self._key and self._recognises(*chain(*operands.columns), *operands.steps)

    def run(self, rule: Rule, operands: Operands) -> list[Bound] | None:
        """If it raises `NotCompiled`, nothing has changed.

        It returns the blocks if running them again on new gradients would be the whole update.
        """
        direction, prox = self._method.direction, self._prox
        if self._needs_views or self._large:
            operands = self._views(operands)
            if not self._fits(operands):
                self._lay_out(operands)
        passes = self._compiled(rule, operands)
        counters = {
            device: list(map(operands.steps.__getitem__, rows))
            for device, rows in self._counters.items()
        }
        blocks = []
        for layout, scratch in self._blocks:
            block = ParameterBlock(operands.select(layout), scratch, layout.dense)
            geometry = self._geometry(prox, block.owners, sharding.map_whole)
            blocks.append(Bound(block, direction, geometry, counters.pop(block.device, [])))
            blocks[-1].run(rule)
        for kernel, part in passes:
            count(counters.pop(part.columns[0][0].device, []))
            compiled.launch(kernel, prox, part)
        if self._needs_views or passes:
            torch.autograd.graph.increment_version(operands.owners)
        return blocks if self._is_plain else None

    def _compiled(self, rule: Rule, operands: Operands) -> list[tuple[Kernel, Operands]]:
        method = self._method
        return [
            (compiled.kernel_for(rule, method.direction, self._prox, part, method.capturable), part)
            for part in map(operands.select, self._passes)
        ]

    def _views(self, operands: Operands) -> Operands:
        if not self._needs_views:
            return operands
        columns = [list(map(_view, column, operands.owners)) for column in operands.columns]
        return operands._replace(columns=columns)

    def _lay_out(self, operands: Operands) -> None:
        columns, points = operands.columns, operands.columns[0]
        rows, labels = range(len(points)), self._labels
        if self._geometry is Entropic and isinstance(operands.saved[0], Tensor):
            labels = rows  # its logarithms need not be finite: see `Vector.assign`
        self._recognises_views = recogniser(list(chain(*columns))) if self._needs_views else None
        self._large = [row for row in rows if self._fused and compiled.is_large(points[row])]
        self._usable = self._usable_rows(operands)
        self._passes = [bucket for bucket in buckets(columns, self._usable, labels) if bucket.dense]
        taken = {row for bucket in self._passes for row in bucket.rows}
        self._blocks = [
            (layout, Scratch(self._pool))
            for bucket in buckets(columns, (row for row in rows if row not in taken), labels)
            for layout in cut(bucket, points, divisible=self._elementwise)
        ]
        self._is_plain = (
            self._elementwise
            and not (self._needs_views or self._large)
            and all(layout.span is None for layout, _ in self._blocks)
            and all(
                t.dtype == working_dtype(t.dtype) == p.dtype
                for p, t in zip(*columns[:2], strict=True)
            )
        )

    def _fits(self, operands: Operands) -> bool:
        """What the tensors' own signatures do not tell: their views, and their addresses."""
        if self._recognises_views and not self._recognises_views(*chain(*operands.columns)):
            return False
        return self._usable_rows(operands) == self._usable

    def _usable_rows(self, operands: Operands) -> list[int]:
        """Those that the compiled pass can take in this call."""
        if not self._large or compiled.is_watched():
            return []
        columns = operands.columns
        return [row for row in self._large if all(compiled.is_aligned(c[row]) for c in columns)]


def _needs_view(param: Tensor, gradient: Tensor) -> bool:
    return sharding.is_sharded(param) or param.is_complex() or gradient.layout is not torch.strided


def _view(tensor: Tensor, param: Tensor) -> Tensor:
    """This rank's part, dense and real."""
    tensor = sharding.local(sharding.placed_like(tensor, param))
    if tensor.layout is not torch.strided:
        return tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if param.is_complex() else tensor
