"""A list of tensors that behaves as one vector, through multi-tensor kernels."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor

from .._tensors import working_dtype
from .._types import Scalar
from .foreach import LOOPS, MULTI_TENSOR
from .layout import Layout, are_dense_alike, buckets, cut, piece
from .rates import Rates, Step
from .signature import tensor_guard

# On the CPU, a Python 1 would be converted to a tensor again for each counter.
_ONE = torch.ones((), dtype=torch.float32, device="cpu")


class Vector(list[Tensor]):
    """Tensors of one device and dtype. Every operation is in place."""

    each = MULTI_TENSOR

    def assign(self, other: list[Tensor], when: Scalar = True) -> None:
        """Copy `other` into this vector if `when` is true. A tensor `when` is not read."""
        if type(when) is bool or not isinstance(when, Tensor):
            if when:
                self.each.copy_(self, other)
            return
        when, pairs = when.bool(), list(zip(other, self, strict=True))
        if self._is_batched() and all(map(are_dense_alike, pairs)):
            # There is no multi-tensor `where`, so the selection is made on one joined tensor.
            joined = torch.cat([piece(tensor, 0, tensor.numel()) for tensor in (*other, *self)])
            new, old = joined.view(2, -1)
            parts = torch.where(when, new, old).split([t.numel() for t in self])
            chosen = [p.as_strided(t.shape, t.stride()) for p, t in zip(parts, self, strict=True)]
        else:
            chosen = [torch.where(when, new, old) for new, old in pairs]
        self.each.copy_(self, chosen)

    def add(self, other: list[Tensor], alpha: Step, base: list[Tensor] | None = None) -> None:
        """Set self = base + alpha * other. By default, base is self."""
        if type(alpha) is Rates:
            self._add_at_rates(other, alpha, base)
            return
        is_number = type(alpha) is float or not isinstance(alpha, Tensor)
        if base is not None:
            if is_number and self[0].is_cpu:  # This takes one pass over memory instead of two.
                for out, start, term in zip(self, base, other, strict=True):
                    torch.add(start, term, alpha=alpha, out=out)  # type: ignore[arg-type]
                return
            self.assign(base)
        if is_number:
            self.each.add_(self, other, alpha=alpha)
        elif self._is_batched():  # A tensor passed as `alpha=` would be read back to the host.
            self.each.add_(self, self.each.mul(other, self.cast(alpha)))
        else:
            self.each.addcmul_(self, other, [alpha] * len(self))

    def _add_at_rates(self, other: list[Tensor], rates: Rates, base: list[Tensor] | None) -> None:
        if isinstance(rates.values, list):
            for out, start, term, rate in zip(self, base or self, other, rates.values, strict=True):
                torch.add(start, term, alpha=rate, out=out)
            return
        if base is not None:
            self.assign(base)
        self.each.addcmul_(self, other, rates.operand())

    def scale(self, factor: Scalar) -> None:
        if type(factor) is not float and isinstance(factor, Tensor):
            self.each.mul_(self, self.cast(factor) if self._is_batched() else [factor] * len(self))
        elif factor != 1:
            self.each.mul_(self, factor)

    def lerp(self, other: list[Tensor], weight: float) -> None:
        """Set self = self + weight * (other − self)."""
        self.each.lerp_(self, other, weight)

    def cast(self, number: Step) -> Scalar | list[Scalar]:
        """Return a number in the form for which multi-tensor kernels keep their fast path."""
        if isinstance(number, Rates):
            return number.operand()
        return number.to(self[0].dtype) if isinstance(number, Tensor) else number

    def widened(self) -> "Vector":
        """Return the values in the working dtype. They are copied only if their dtype differs."""
        dtype = working_dtype(self[0].dtype)
        if dtype == self[0].dtype:
            return self
        wide = type(self)(torch.empty_like(tensor, dtype=dtype) for tensor in self)
        wide.assign(self)
        return wide

    def _is_batched(self) -> bool:
        """Return True if a launch for each tensor would cost more than another pass over memory."""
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

    def add(self, other: list[Tensor], alpha: Step, base: list[Tensor] | None = None) -> None:
        if type(alpha) is not float:
            super().add(other, alpha, base)
        elif base is None:
            for row, tensor in enumerate(self):
                tensor.add_(other[row], alpha=alpha)
        else:
            for row, tensor in enumerate(self):
                torch.add(base[row], other[row], alpha=alpha, out=tensor)


class TracedVector(Vector):
    """A vector for tracing, without multi-tensor operators: Triton can write those too early."""

    each = LOOPS


def may_be_nonzero(number: Scalar) -> bool:
    """Return False if a term with this factor can be skipped. A tensor is never read to decide."""
    return (type(number) is not float and isinstance(number, Tensor)) or bool(number != 0)


def either(first: Scalar, second: Scalar) -> Scalar:
    """Return the logical or of two flags, each a number or a tensor that must not be read."""
    if not isinstance(second, Tensor):
        return True if second else first
    return (first != 0) | second


def increment(steps: list[Tensor]) -> None:
    """Add 1 to each of these counters, which share a device."""
    if steps and type(steps[0]) is Tensor and steps[0].is_cpu:
        MULTI_TENSOR.add_(steps, _ONE, alpha=1.0)
    elif steps:
        MULTI_TENSOR.add_(steps, 1)


BlockIterator = Iterator[tuple[list[int], list[Vector]]]


def _layouts(columns: Sequence[Sequence[Tensor]], labels: Sequence[Hashable]) -> list[Layout]:
    count = len(columns[0])
    found = buckets(columns, range(count), labels or [None] * count)
    return [block for bucket in found for block in cut(bucket, columns[0], divisible=False)]


def _parts(columns: Sequence[Sequence[Tensor]], layouts: list[Layout]) -> BlockIterator:
    for rows, *_ in layouts:
        yield rows, [Vector(map(column.__getitem__, rows)) for column in columns]


def in_blocks(*columns: Sequence[Tensor]) -> BlockIterator:
    """Cut matching lists of tensors into blocks. Yield each block's rows and its vectors."""
    return _parts(columns, _layouts(columns, ()))


class Blocks:
    """Cuts like `in_blocks`, and caches the cut until the tensors' shapes or dtypes change."""

    def __init__(self) -> None:
        self._key: object = None
        self._matches: Callable[..., bool] = lambda *_: False
        self._layouts: list[Layout] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Blocks, ()

    def __call__(
        self, *columns: Sequence[Tensor], labels: Sequence[Hashable] = ()
    ) -> BlockIterator:
        """Rows with different `labels` do not share a block."""
        firsts: dict[Hashable, int] = {}
        key = len(columns[0]), list(map(firsts.setdefault, labels, range(len(labels))))
        if key != self._key or not self._matches(*chain(*columns)):
            self._key, self._layouts = key, _layouts(columns, labels)
            self._matches = tensor_guard(list(chain(*columns)))
        return _parts(columns, self._layouts)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    if targets and all(tensor.is_cpu for tensor in targets):  # Blocks would save no launch.
        MULTI_TENSOR.copy_(list(targets), list(sources))
        return
    for _, (target, source) in in_blocks(targets, sources):
        target.assign(source)


def copies_of(sources: Sequence[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
    """Return new tensors with the values of `sources`, and the dtypes and layouts of `like`."""
    copies = [torch.empty_like(tensor) for tensor in like]
    copy_all(copies, sources)
    return copies


def norms(tensors: Sequence[Tensor], order: float = 2) -> list[Tensor]:
    """Return the norms of the tensors that are not empty, as one vector for each block."""
    found = in_blocks([tensor for tensor in tensors if tensor.numel()])
    return [torch.stack(part.each.norm(part.widened(), order)) for _, (part,) in found]
