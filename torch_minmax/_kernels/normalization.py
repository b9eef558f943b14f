"""`normalize=True`: a step size for each tensor, from the size of its gradients.

At the first stage of its k-th iteration, a tensor whose field is F gets

    v ← v + max(0.01, 1/k)·(mean(F²) − v),    peak ← max(peak, v),    η = lr / √peak.

The peak keeps η from growing as the gradients vanish, which would stall convergence. There is no
eps in the denominator, so the steps do not depend on the units of the loss.
"""

from functools import partial

import torch
from torch import Tensor

from .._tensors import is_free_to_read, working_dtype
from .._types import Group
from .blocks import ParameterBlock
from .directions import field_direction
from .foreach import MULTI_TENSOR
from .layout import piece
from .rates import Rates

# The key in a parameter's state of the vector (k, v, peak).
STATISTICS = "normalization"
# v is the plain mean of this many iterations, and then a moving average over about as many.
_HORIZON = 100
# While all of a tensor's gradients have been zero, k is minus their number, and the step size
# matters only to its prox. No scale is known yet, so the step size starts as _VANISHING * lr. After
# _PATIENCE iterations it becomes lr, since a penalty's prox may be all that can start the game.
_PATIENCE = 10
_VANISHING = 1e-30
# Each tensor's scratch space is padded to whole rows of this length, so that one kernel can fill
# the rows of all tensors.
_ROW = 512
# Above this length, a dot product on the CPU is faster than torch's norm.
_LONG = 1 << 14


def statistics_dtype(param: Tensor) -> torch.dtype:
    return working_dtype(param.dtype).to_real()


def field_norms(block: ParameterBlock) -> list[Tensor]:
    """Return the norm of F for each tensor of a loaded block."""
    field = field_direction(block, block.number("weight_decay")).values
    if not (block.dense and field[0].is_cpu):
        return field.each.norm(field)
    return [_long_norm(t) if t.numel() > _LONG else torch.linalg.vector_norm(t) for t in field]


def _long_norm(tensor: Tensor) -> Tensor:
    flat = piece(tensor, 0, tensor.numel())
    return torch.dot(flat, flat).sqrt_()


def can_read(point: Tensor, group: Group) -> bool:
    """Return True if reading a value costs nothing, and no CUDA graph has to replay it."""
    return is_free_to_read(point) and not group.get("capturable")


def _counts(owners: list[Tensor]) -> list[int]:
    return [max(owner.numel() * (1 + owner.is_complex()), 1) for owner in owners]


class Normalizer:
    """Computes the step sizes of one block in Python, which is the fastest way on the CPU.

    Args:
        points: this rank's parts of the block's tensors, as examples of which none is kept.
        owners: the whole parameters.
    """

    def __init__(self, points: list[Tensor], owners: list[Tensor]) -> None:
        self._counts = _counts(owners)

    def step_sizes(
        self, block: ParameterBlock, norms: list[Tensor], statistics: list[Tensor], is_first: bool
    ) -> Rates:
        """Return each tensor's η. At the first stage of an iteration, update its statistics."""
        rows, scales = [], []
        for norm, entries, numbers in zip(norms, self._counts, statistics, strict=True):
            size = norm.item()
            square, (count, mean, peak) = size * size / entries, numbers.tolist()
            if is_first:
                # The count starts at the first gradient that is not zero, so that has full weight.
                count = max(count, 0) + 1 if count > 0 or square else count - 1
                count = min(count, _HORIZON)
                mean += (square - mean) / max(count, 1)
                peak = peak if mean <= peak else mean
                rows.append((count, mean, peak))
            elif square > _HORIZON * peak:
                # At a first stage the square cannot exceed this. At a later one it can, if the
                # gradients so far were zero or nearly so. Such a gradient is its own scale.
                peak = square
            scales.append(peak**-0.5 if peak else 1.0 if count < -_PATIENCE else _VANISHING)
        if is_first:
            MULTI_TENSOR.copy_(statistics, list(statistics[0].new_tensor(rows).unbind()))
        return Rates(scales) * block.number("lr")


class DeviceNormalizer(Normalizer):
    """Computes the same without reading a value, in a fixed number of kernel launches."""

    def __init__(self, points: list[Tensor], owners: list[Tensor]) -> None:
        # These tensors are made on the device, since a CUDA graph cannot copy from the host.
        device, dtype = points[0].device, statistics_dtype(points[0])
        self._root_counts = torch.stack(
            [torch.full((), count**0.5, dtype=dtype, device=device) for count in _counts(owners)]
        )
        self._tensor_of_row = torch.cat(
            [
                torch.full((-(-point.numel() // _ROW),), index, dtype=torch.int32, device=device)
                for index, point in enumerate(points)
            ]
        )

    def step_sizes(
        self, block: ParameterBlock, norms: list[Tensor], statistics: list[Tensor], is_first: bool
    ) -> Rates:
        square = torch.stack(norms).div_(self._root_counts).square_()
        table = torch.stack(statistics)
        count, mean, peak = table.unbind(1)
        if is_first:
            started = count.clamp_min(0)
            count.copy_(torch.where(started + square == 0, count - 1, started + 1))
            count.clamp_max_(_HORIZON)
            mean.lerp_(square, count.clamp_min(1).reciprocal_())
            peak.clamp_min_(mean)
            MULTI_TENSOR.copy_(statistics, list(table.unbind()))
        else:
            peak = torch.where(square > _HORIZON * peak, square, peak)
        unknown = (count < -_PATIENCE).to(peak.dtype).clamp_min_(_VANISHING)
        scales = torch.where(peak == 0, unknown, peak.rsqrt())
        return Rates(scales, partial(self._spread, block)) * block.number("lr")

    def _spread(self, block: ParameterBlock, values: Tensor) -> list[Tensor]:
        result = block.scratch.like("rates", block.point, padding=_ROW)
        rows = result[0].as_strided((len(self._tensor_of_row), _ROW), (_ROW, 1))
        rows.copy_(values.index_select(0, self._tensor_of_row)[:, None])
        return result
