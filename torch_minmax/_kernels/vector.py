"""A list of tensors that behaves as one vector, through multi-tensor kernels."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor

from .._tensors import working_dtype
from .._types import Scalar
from .foreach import LOOPS, MULTI_TENSOR
from .layout import Layout, buckets, cut
from .signature import recogniser

# On the CPU a plain 1 would be wrapped anew for each counter.
_ONE = torch.ones((), dtype=torch.float32, device="cpu")


class Vector(list[Tensor]):
    """Tensors of one device and dtype. Every operation is in place."""

    each = MULTI_TENSOR

    def assign(self, other: list[Tensor], when: Scalar = True) -> None:
        """self = other, if `when` is 1 and not 0. If it is a tensor, long lists must be finite."""
        if type(when) is bool or not isinstance(when, Tensor):
            if when:
                self.each.copy_(self, other)
        elif self._is_batched():
            self.scale(1 - when)
            self.add(other, when)
        else:
            chosen = [torch.where(when != 0, *pair) for pair in zip(other, self, strict=True)]
            self.each.copy_(self, chosen)

    def add(self, other: list[Tensor], alpha: Scalar, base: list[Tensor] | None = None) -> None:
        """self = base + alpha * other, where base is self unless it is given"""
        is_number = type(alpha) is float or not isinstance(alpha, Tensor)
        if base is not None:
            if is_number and self[0].is_cpu:  # one pass over memory, not two
                for out, start, term in zip(self, base, other, strict=True):
                    torch.add(start, term, alpha=alpha, out=out)  # type: ignore[arg-type]
                return
            self.assign(base)
        if is_number:
            self.each.add_(self, other, alpha=alpha)
        elif self._is_batched():  # as `alpha=` a tensor would be read back to the host
            self.each.add_(self, self.each.mul(other, self.cast(alpha)))
        else:
            self.each.addcmul_(self, other, [alpha] * len(self))

    def scale(self, factor: Scalar) -> None:
        if type(factor) is not float and isinstance(factor, Tensor):
            self.each.mul_(self, self.cast(factor) if self._is_batched() else [factor] * len(self))
        elif factor != 1:
            self.each.mul_(self, factor)

    def lerp(self, other: list[Tensor], weight: float) -> None:
        """self += weight * (other − self)"""
        self.each.lerp_(self, other, weight)

    def cast(self, number: Scalar) -> Scalar:
        """A tensor of another dtype would cost a multi-tensor operator a launch for each item."""
        return number.to(self[0].dtype) if isinstance(number, Tensor) else number

    def widened(self) -> "Vector":
        """The values in the working dtype; a copy only if that is another."""
        dtype = working_dtype(self[0].dtype)
        if dtype == self[0].dtype:
            return self
        wide = type(self)(torch.empty_like(tensor, dtype=dtype) for tensor in self)
        wide.assign(self)
        return wide

    def _is_batched(self) -> bool:
        """Whether a launch for each tensor would cost more than a further pass over memory."""
        return len(self) > 1 and not self[0].is_cpu


class ShortVector(Vector):
    """A few tensors on the CPU, for which plain calls cost less than a multi-tensor one."""

    LONGEST = 3

    def assign(self, other: list[Tensor], when: Scalar = True) -> None:
        if when is True:
            for row, tensor in enumerate(self):
                tensor.copy_(other[row])
        elif when is not False:
            super().assign(other, when)

    def add(self, other: list[Tensor], alpha: Scalar, base: list[Tensor] | None = None) -> None:
        if type(alpha) is not float:
            super().add(other, alpha, base)
        elif base is None:
            for row, tensor in enumerate(self):
                tensor.add_(other[row], alpha=alpha)
        else:
            for row, tensor in enumerate(self):
                torch.add(base[row], other[row], alpha=alpha, out=tensor)


class TracedVector(Vector):
    """For the compiler, whose Triton code for multi-tensor operators can write before it reads."""

    each = LOOPS


def may_be_nonzero(number: Scalar) -> bool:
    """For a rule's shortcuts. A tensor is not read, since that would wait for its device."""
    return (type(number) is not float and isinstance(number, Tensor)) or bool(number != 0)


def count(steps: list[Tensor]) -> None:
    """Add 1 to each of these counters, which share a device."""
    if steps and type(steps[0]) is Tensor and steps[0].is_cpu:
        MULTI_TENSOR.add_(steps, _ONE, alpha=1.0)
    elif steps:
        MULTI_TENSOR.add_(steps, 1)


Cut = Iterator[tuple[list[int], list[Vector]]]


def _layouts(columns: Sequence[Sequence[Tensor]], labels: Sequence[Hashable]) -> list[Layout]:
    count = len(columns[0])
    found = buckets(columns, range(count), labels or [None] * count)
    return [block for bucket in found for block in cut(bucket, columns[0], divisible=False)]


def _parts(columns: Sequence[Sequence[Tensor]], layouts: list[Layout]) -> Cut:
    for rows, *_ in layouts:
        yield rows, [Vector(map(column.__getitem__, rows)) for column in columns]


def in_blocks(*columns: Sequence[Tensor]) -> Cut:
    """The rows of each block of these matching lists, and the lists' parts as vectors."""
    return _parts(columns, _layouts(columns, ()))


class Blocks:
    """`in_blocks` for a caller that comes again: it cuts anew only when the tensors change."""

    def __init__(self) -> None:
        self._key: object = None
        self._recognises: Callable[..., bool] = lambda *_: False
        self._layouts: list[Layout] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Blocks, ()

    def __call__(self, *columns: Sequence[Tensor], labels: Sequence[Hashable] = ()) -> Cut:
        """Rows with different `labels` do not share a block."""
        firsts: dict[Hashable, int] = {}
        key = len(columns[0]), list(map(firsts.setdefault, labels, range(len(labels))))
        if key != self._key or not self._recognises(*chain(*columns)):
            self._key, self._layouts = key, _layouts(columns, labels)
            self._recognises = recogniser(list(chain(*columns)))
        return _parts(columns, self._layouts)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for _, (target, source) in in_blocks(targets, sources):
        target.assign(source)


def norms(tensors: Sequence[Tensor], order: float = 2) -> list[Tensor]:
    """The norms of the tensors that are not empty, as one vector for each block."""
    found = in_blocks([tensor for tensor in tensors if tensor.numel()])
    return [torch.stack(part.each.norm(part.widened(), order)) for _, (part,) in found]
