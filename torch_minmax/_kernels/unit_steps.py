"""A step along a vector that is divided by its norm, where that vector spans many blocks.

The norm stays on the device. So the cases in which it is zero or not finite, and the step must be
zero, are handled by arithmetic and not by a branch.
"""

import math

import torch
from torch import Tensor

from .._tensors import is_free_to_read, to_device
from .._types import Scalar
from .blocks import ParameterBlock
from .vector import Vector

# Below this norm, the squares of a float32 tensor's entries may have underflowed.
_SMALLEST_RELIABLE_NORM = 1e-15


def tensor_norms(values: Vector) -> list[Tensor]:
    """Return each tensor's norm, also where its square is outside the range of float32."""
    if values[0].is_cuda:  # This kernel casts as it reads. The CPU's would make a copy.
        return values.each.norm(values, 2, dtype=torch.float64)
    norms = values.each.norm(values)
    if is_free_to_read(values[0]):
        largest = torch.stack(norms).max().item()
        if not _SMALLEST_RELIABLE_NORM < largest < math.inf:
            return values.each.norm(values, 2, dtype=torch.float64)
    return norms


def add_divided(block: ParameterBlock, values: Vector, length: Scalar, norm: Tensor) -> None:
    """Add length·values / norm to the block's point, or nothing if norm is zero or not finite."""
    point = block.point
    largest = torch.finfo(point[0].dtype).max
    if is_free_to_read(point[0]):
        if 0 < (divisor := norm.item()) < math.inf:
            point.add(values, max(-largest, min(float(length) / divisor, largest)))
        return
    if block.device.type == "mps":  # It has no float64.
        norm = norm.float()
    factor = to_device(norm, block.device).reciprocal().mul_(length).nan_to_num_(0, 0, 0)
    step = block.scratch.copy("step", values)
    step.scale(factor.clamp_(-largest, largest))
    # A factor of zero has turned infinite entries into NaN. Scratch space is one run of memory.
    step[0].as_strided((sum(map(Tensor.numel, step)),), (1,)).nan_to_num_(0, 0, 0)
    point.add(step, 1.0)
