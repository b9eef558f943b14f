"""Shared by the tests and by the examples in docstrings."""

import pytest
import torch

import torch_minmax
from torch_minmax._engine import anchor_sync

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request):
    return request.param


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update({name: getattr(torch_minmax, name) for name in torch_minmax.__all__})
    doctest_namespace.update(torch=torch)


@pytest.fixture(autouse=True)
def _no_iteration_left_open():
    """An optimizer that an earlier test left between two stages would change compiled guards."""
    anchor_sync._open_iterations.clear()
    anchor_sync.set_stage(torch.optim.Optimizer([torch.zeros(0)], {}), 0)
