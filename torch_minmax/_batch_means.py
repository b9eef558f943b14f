"""Averages a batch's values by their index, without waiting for the device."""

from typing import NamedTuple

import torch
from torch import Tensor, distributed


class Means(NamedTuple):
    values: Tensor
    rows: Tensor | None  # the index that each mean belongs to; None if there is one for each
    present: Tensor | None  # which of them had a value; None for all
    counts: Tensor | float  # for each value of the batch, what its term is divided by


def ranks() -> int:
    joined = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if joined else 1


def _totals(values: Tensor, slots: Tensor, size: int) -> Tensor:
    """Two rows: each slot's sum, and its count."""
    terms = torch.stack([values, torch.ones_like(values)])
    return values.new_zeros(2, size).index_add_(1, slots, terms)


def of_batch(values: Tensor, index: Tensor) -> Means:
    """A mean for each value, so that the cost follows the batch. Those of one index are equal."""
    slots = torch.searchsorted(index.sort().values, index)
    sums, counts = _totals(values, slots, len(index))[:, slots]
    return Means(sums / counts, index, None, counts)


def of_all(values: Tensor, index: Tensor | None, size: int) -> Means:
    """A mean for each index below `size`, or 0, over the batches of all ranks joined.

    Gradients are averaged over the ranks too, so the counts are one rank's share. Exchanging the
    batches alone would need their lengths on the host.
    """
    totals = values if index is None else _totals(values, index, size)
    if (world := ranks()) > 1:
        totals = totals / world
        distributed.all_reduce(totals)
    if index is None:
        return Means(totals, None, None, 1.0)
    sums, counts = totals
    present = counts > 0
    return Means(torch.where(present, sums / counts, 0.0), None, present, counts[index])
