"""Averages a batch's violations by their index, without waiting for the device."""

from typing import NamedTuple

import torch
from torch import Tensor, distributed

from .._interop.sharding import in_process_group

# MPS has no float64, so there each sum is split into at most this many shorter ones.
_MOST_PARTIAL_SUMS = 4096


class Means(NamedTuple):
    values: Tensor  # zero where there is no mean
    rows: Tensor | None  # the index of each mean, or None if there is one for every multiplier
    present: Tensor | None  # which of the means exist, or None if all do
    counts: Tensor | float  # for each violation, how many in the batch have its index


def ranks() -> int:
    return distributed.get_world_size() if in_process_group() else 1


def _terms(values: Tensor, skip_undefined: bool) -> Tensor:
    """Return rows whose sums are the total, the number of terms in it, and the number of all."""
    ones = torch.ones_like(values)
    if not skip_undefined:
        return torch.stack([values, ones])
    defined = values.isfinite()
    return torch.stack([torch.where(defined, values, 0.0), defined.to(values), ones])


def _sums(terms: Tensor, slots: Tensor, size: int) -> Tensor:
    """Sum the columns by their slot. `index_add_` adds one by one, which float32 cannot bear."""
    if not terms.is_mps:
        wide = terms.double()
        return wide.new_zeros(len(terms), size).index_add_(1, slots, wide).to(terms.dtype)
    parts = max(1, min(len(slots) // max(size, 1), _MOST_PARTIAL_SUMS))
    slots = slots * parts + torch.arange(len(slots), device=slots.device) % parts
    sums = terms.new_zeros(len(terms), size * parts).index_add_(1, slots, terms)
    return sums.view(len(terms), size, parts).sum(2)


def of_batch(values: Tensor, index: Tensor, skip_undefined: bool) -> Means:
    """Return, for each value, the mean of all with its index. The cost follows the batch.

    With `skip_undefined`, values that are inf or NaN are left out.
    """
    slots = torch.searchsorted(index.sort().values, index)
    sums = _sums(_terms(values, skip_undefined), slots, len(index)).index_select(1, slots)
    present = sums[1] > 0 if skip_undefined else None
    return Means(sums[0] / sums[1].clamp_min(1), index, present, sums[-1])


def of_all(values: Tensor, index: Tensor | None, size: int, skip_undefined: bool) -> Means:
    """Return a mean for each index below `size`, over the batches of all ranks together.

    Gradients are averaged over the ranks too, so the counts are one rank's share.
    """
    is_plain = index is None and not skip_undefined
    sums = values if is_plain else _terms(values, skip_undefined)
    if index is not None:
        sums = _sums(sums, index, size)
    if (world := ranks()) > 1:
        sums = sums / world
        distributed.all_reduce(sums)
    if is_plain:
        return Means(sums, None, None, 1.0)
    present = sums[1] > 0
    counts = 1.0 if index is None else sums[-1].index_select(0, index)
    return Means(torch.where(present, sums[0] / sums[1], 0.0), None, present, counts)
