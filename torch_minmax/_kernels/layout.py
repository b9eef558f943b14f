"""Cuts tensors into blocks that multi-tensor kernels can take.

A method's whole chain of operations runs on one block before it moves to the next, which bounds the
scratch memory. Blocks small enough for a core's cache cost more in calls than they save in memory
traffic.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from .._tensors import working_dtype

CPU_BLOCK_BYTES = 1 << 24
ACCELERATOR_BLOCK_BYTES = 1 << 26


class Layout(NamedTuple):
    """The positions of the tensors that form one block."""

    rows: list[int]
    # Whether each row's tensors fill their memory, all in the same order.
    dense: bool
    # Of a single row that is too large for a block: the start and the length of this piece.
    span: tuple[int, int] | None = None


def are_dense_alike(tensors: Sequence[Tensor]) -> bool:
    """Return True if the tensors have no gaps in memory, and share one order of entries."""
    if all(tensor.is_contiguous() for tensor in tensors):
        return True
    first, *others = (
        [(step, size) for step, size in zip(t.stride(), t.shape, strict=True) if size > 1]
        for t in tensors
    )
    filled = 1
    for step, size in sorted(first):
        if step != filled:
            return False
        filled *= size
    return all(other == first for other in others)


def piece(tensor: Tensor, start: int, length: int) -> Tensor:
    """Return a range of a dense tensor's memory as a vector."""
    return tensor.as_strided((length,), (1,), int(tensor.storage_offset()) + start)


def buckets(
    columns: Sequence[Sequence[Tensor]], rows: Iterable[int], labels: Sequence[Hashable]
) -> list[Layout]:
    """Group the rows that have the same device, the same dtypes and the same label."""
    found: dict[tuple[bool, Hashable], list[int]] = defaultdict(list)
    for row in rows:
        tensors = [column[row] for column in columns]
        kind = labels[row], tensors[0].device, *(tensor.dtype for tensor in tensors)
        found[are_dense_alike(tensors), kind].append(row)
    return [Layout(members, dense) for (dense, _), members in found.items()]


def cut(bucket: Layout, points: Sequence[Tensor], divisible: bool) -> Iterator[Layout]:
    """Gather the small tensors into blocks and, if they are `divisible`, split the large ones."""
    first = points[bucket.rows[0]]
    limit = CPU_BLOCK_BYTES if first.is_cpu else ACCELERATOR_BLOCK_BYTES
    limit //= working_dtype(first.dtype).itemsize
    batch: list[int] = []
    size = 0
    for row in bucket.rows:
        count = points[row].numel()
        if divisible and bucket.dense and count > limit:
            for start in range(0, count, limit):
                yield Layout([row], True, (start, min(limit, count - start)))
            continue
        if batch and size + count > limit:
            yield Layout(batch, bucket.dense)
            batch, size = [], 0
        batch.append(row)
        size += count
    if batch:
        yield Layout(batch, bucket.dense)
