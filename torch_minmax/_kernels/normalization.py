"""`normalize=True`: a step size for each tensor, from the size of its gradients.

At the first stage of its k-th iteration, a tensor whose field is F gets

    v ← v + max(0.01, 1/k)·(mean(F²) − v),    peak ← max(peak, v),    η = lr / √peak.

The peak keeps η from growing as the gradients vanish, which would stall convergence. There is no
eps in the denominator, so the steps do not depend on the units of the loss.
"""

import torch
from torch import Tensor

from .._tensors import working_dtype
from .blocks import ParameterBlock
from .directions import field_direction
from .foreach import MULTI_TENSOR
from .rates import Rates

# The key in a parameter's state of the vector (k, v, peak).
STATISTICS = "normalization"
# v is the plain mean of this many iterations, and then a moving average over about as many.
_HORIZON = 100
# Each tensor's scratch space is padded to whole rows of this length, so that one kernel can fill
# the rows of all tensors.
_ROW = 512


def statistics_dtype(param: Tensor) -> torch.dtype:
    return working_dtype(param.dtype).to_real()


def field_norms(block: ParameterBlock) -> list[Tensor]:
    """Return the norm of F for each tensor of a loaded block."""
    field = field_direction(block, block.number("weight_decay")).values
    return field.each.norm(field)


class Normalizer:
    """Computes the step sizes of one block, with a fixed number of kernel launches.

    Args:
        points: this rank's parts of the block's tensors, as examples of which none is kept.
        owners: the whole parameters.
    """

    def __init__(self, points: list[Tensor], owners: list[Tensor]) -> None:
        self._is_on_host = points[0].is_cpu and type(points[0]) in (Tensor, torch.nn.Parameter)
        # These tensors are made on the device, since a CUDA graph cannot copy from the host.
        device, dtype = points[0].device, statistics_dtype(points[0])
        counts = [max(owner.numel() * (1 + owner.is_complex()), 1) for owner in owners]
        self._root_counts = torch.stack(
            [torch.full((), count**0.5, dtype=dtype, device=device) for count in counts]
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
        """Return each tensor's η. At the first stage of an iteration, update its statistics."""
        square = torch.stack(norms).div_(self._root_counts).square_()
        table = torch.stack(statistics)
        count, mean, peak = table.unbind(1)
        if is_first:
            # The count starts at the first gradient that is not zero, so that it has full weight.
            count.add_((count + square).sign_()).clamp_max_(_HORIZON)
            mean.lerp_(square, count.clamp_min(1).reciprocal_())
            peak.clamp_min_(mean)
            MULTI_TENSOR.copy_(statistics, list(table.unbind()))
        else:
            # At a first stage the square cannot exceed _HORIZON·peak. At a later one it can, if
            # the gradients so far were zero or nearly so. Such a gradient is its own scale.
            peak = torch.where(square > _HORIZON * peak, square, peak)
        # A tensor that has had only zero gradients keeps lr, which only its prox can notice.
        scales = peak.masked_fill(peak == 0, 1).rsqrt_()
        can_read = self._is_on_host and not block.group.get("capturable")
        rates = Rates(scales.tolist() if can_read else scales, lambda v: self._spread(v, block))
        return rates * block.number("lr")

    def _spread(self, values: Tensor, block: ParameterBlock) -> list[Tensor]:
        result = block.scratch.like("rates", block.point, padding=_ROW)
        rows = result[0].as_strided((len(self._tensor_of_row), _ROW), (_ROW, 1))
        rows.copy_(values.index_select(0, self._tensor_of_row)[:, None])
        return result
