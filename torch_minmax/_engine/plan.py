"""Decides once how a group's tensors are split into blocks and kernels, and runs that split.

The plan is the only cache of a step. It is never saved, and between steps it holds no parameter,
gradient or buffer, so it cannot keep their memory alive.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import chain
from operator import itemgetter
from typing import TypeVar

import torch
from torch import Tensor

from .._interop import sharding
from .._kernels import compiled
from .._kernels.blocks import Operands, ParameterBlock, Pool, Scratch
from .._kernels.geometry import Euclidean, Rule, geometry_of
from .._kernels.layout import Layout, buckets, cut
from .._kernels.normalization import DeviceNormalizer, Normalizer, can_read, field_norms
from .._kernels.signature import tensor_guard
from .._kernels.vector import increment
from .._types import Prox
from ..prox._base import is_elementwise
from .method import ANCHOR, Method

_Result = TypeVar("_Result")


class GroupPlan:
    """The blocks and compiled passes for one group, whose tensors have passed all checks.

    Args:
        key: everything besides the tensors that the plan depends on.
        labels: one for each parameter. Parameters with different labels never share a block.
        pool: the scratch memory that all plans of an optimizer share.
        fused: whether large tensors take the compiled pass.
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
        self._method, self._prox, self.key = method, prox, key
        self._labels, self._pool, self._fused = labels, pool, fused
        # Returns True for tensors with the same shapes, strides, dtypes and devices as these.
        self.matches = tensor_guard(
            [*chain(*operands.columns), *operands.steps, *(operands.statistics or ())]
        )
        self._needs_views = any(map(_needs_view, operands.owners, operands.columns[1]))
        self._counter_rows: dict[torch.device, list[int]] = {}
        for row, step in enumerate(operands.steps):
            self._counter_rows.setdefault(step.device, []).append(row)
        self._make_blocks(self._views(operands))

    def run(self, rule: Rule, operands: Operands) -> None:
        """Apply the rule to the whole group. If this raises `NotCompiled`, nothing has changed."""
        method, passes = self._method, []
        if self._needs_views or self._large_rows:
            operands = self._fit_blocks(operands)
            for part in map(operands.select, self._compiled_layouts):
                arguments = rule, method.direction, self._prox, part, method.capturable
                passes.append((compiled.kernel_for(*arguments), part))
        if operands.steps:
            for rows in self._counter_rows.values():
                increment([operands.steps[row] for row in rows])
        norms = self._field_norms(operands) if operands.statistics else []
        for layout, block, geometry in self._blocks:
            try:
                block.load(part := operands if layout is None else operands.select(layout))
                if part.statistics:
                    own = norms if layout is None else [norms[row] for row in layout.rows]
                    is_first = not (ANCHOR in block.state and block.saved)
                    normalizer = self._normalizers[block]
                    block.lr = normalizer.step_sizes(block, own, part.statistics, is_first)
                rule(block, method.direction(block), geometry)
                block.store()
            finally:
                block.unload()
        for kernel, part in passes:
            compiled.launch(kernel, self._prox, part)
        if operands.steps or self._needs_views or passes:
            # Fused kernels and views write without telling autograd that the parameters changed.
            torch.autograd.graph.increment_version(operands.owners)

    # These two pass over the blocks without a direction or a geometry, and do not count as a step
    # of Adam. They leave out the compiled pass, so they are for methods that are not traceable.

    def edit(self, function: Callable[[ParameterBlock], None], operands: Operands) -> None:
        """Call a function that changes a block's point or state, on every block."""

        def edit_and_store(block: ParameterBlock) -> None:
            function(block)
            block.store()

        self._visit(edit_and_store, self._fit_blocks(operands))
        if self._needs_views:
            torch.autograd.graph.increment_version(operands.owners)

    def measure(
        self, function: Callable[[ParameterBlock], list[Tensor]], operands: Operands
    ) -> list[tuple[Tensor, Tensor]]:
        """Collect the number that a function gives for each tensor of each block.

        Return pairs of a parameter and a number, in the group's order. A parameter that is split
        over several blocks has several pairs.
        """
        found: list[tuple[int, Tensor]] = []
        for rows, numbers in self._visit(function, self._fit_blocks(operands)):
            found += zip(rows, numbers, strict=True)
        return [(operands.owners[row], number) for row, number in sorted(found, key=itemgetter(0))]

    def _visit(
        self, function: Callable[[ParameterBlock], _Result], operands: Operands
    ) -> list[tuple[Sequence[int], _Result]]:
        """Load each block in turn, and return its rows with the function's result for it."""
        results: list[tuple[Sequence[int], _Result]] = []
        all_rows = range(len(operands.owners))
        for layout, block, _ in self._blocks:
            try:
                block.load(operands if layout is None else operands.select(layout))
                results.append((layout.rows if layout else all_rows, function(block)))
            finally:
                block.unload()
        return results

    def _field_norms(self, operands: Operands) -> list[Tensor]:
        """Return the norm of each whole parameter's field.

        All blocks are measured before the ranks add up their shares, since each rank has blocks of
        its own.
        """
        found: dict[int, Tensor] = {}
        for rows, norms in self._visit(field_norms, operands):
            found.update(zip(rows, norms, strict=True))
        norms = [found[row] for row in range(len(operands.owners))]
        return sharding.whole_norms(norms, operands.owners) if self._needs_views else norms

    def _fit_blocks(self, operands: Operands) -> Operands:
        """Return the views that blocks take, and make new blocks if the old ones do not fit."""
        operands = self._views(operands)
        if not self._has_same_views_and_alignment(operands):
            self._make_blocks(operands)
        return operands

    def _views(self, operands: Operands) -> Operands:
        if not self._needs_views:
            return operands
        columns = [list(map(_view, column, operands.owners)) for column in operands.columns]
        return replace(operands, columns=columns)

    def _make_blocks(self, operands: Operands) -> None:
        columns, points = operands.columns, operands.columns[0]
        rows, labels = range(len(points)), self._labels
        self._matches_views = tensor_guard(list(chain(*columns))) if self._needs_views else None
        self._large_rows = [row for row in rows if self._fused and compiled.is_large(points[row])]
        self._compilable = self._compilable_rows(operands)
        self._compiled_layouts = [b for b in buckets(columns, self._compilable, labels) if b.dense]
        taken = {row for layout in self._compiled_layouts for row in layout.rows}
        # A layout of None stands for the whole group, which saves selecting its rows.
        self._blocks: list[tuple[Layout | None, ParameterBlock, Euclidean]] = []
        self._normalizers: dict[ParameterBlock, Normalizer] = {}
        divisible = is_elementwise(self._prox) and not operands.statistics
        for bucket in buckets(columns, (row for row in rows if row not in taken), labels):
            for layout in cut(bucket, points, divisible):
                part = operands.select(layout)
                block = ParameterBlock(part, Scratch(self._pool), layout.dense)
                geometry = geometry_of(self._prox)(self._prox, block.owners, sharding.map_full)
                self._blocks.append((None if part is operands else layout, block, geometry))
                if part.statistics:
                    on_host = can_read(part.columns[0][0], part.group)
                    kind = Normalizer if on_host else DeviceNormalizer
                    self._normalizers[block] = kind(part.columns[0], part.owners)

    def _has_same_views_and_alignment(self, operands: Operands) -> bool:
        if self._matches_views and not self._matches_views(*chain(*operands.columns)):
            return False
        return self._compilable_rows(operands) == self._compilable

    def _compilable_rows(self, operands: Operands) -> list[int]:
        """Return the rows that the compiled pass can take in this call."""
        if not self._large_rows or compiled.is_being_traced():
            return []
        columns = operands.columns
        return [r for r in self._large_rows if all(compiled.is_aligned(c[r]) for c in columns)]


def _needs_view(param: Tensor, gradient: Tensor) -> bool:
    return sharding.is_sharded(param) or param.is_complex() or gradient.layout is not torch.strided


def _view(tensor: Tensor, param: Tensor) -> Tensor:
    """Return this rank's part of the tensor, as a dense and real tensor."""
    tensor = sharding.local(sharding.placed_like(tensor, param))
    if tensor.layout is not torch.strided:
        return tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if param.is_complex() else tensor
