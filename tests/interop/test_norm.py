"""The two joint norms, for tensors that may be sharded and for those that are not."""

import math

import pytest
import torch

from torch_minmax._interop.sharding import norm
from torch_minmax._tensors import local_norm


@pytest.mark.parametrize("function", [norm, local_norm])
@pytest.mark.parametrize("unit", [0.0, 2.0**-140, 1e-30, 1.0, 1e30, math.inf])
def test_no_square_overflows_or_underflows(function, unit):
    tensors = torch.tensor([3.0, 4.0]) * unit, torch.zeros(0), torch.tensor(12.0) * unit
    assert function(iter(tensors)) == pytest.approx(13 * unit, rel=1e-6, abs=0)
