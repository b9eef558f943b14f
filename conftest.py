"""Shared by the tests and by the examples in docstrings."""

import pytest
import torch

import torch_minmax

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request):
    return request.param


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update({name: getattr(torch_minmax, name) for name in torch_minmax.__all__})
    doctest_namespace.update(torch=torch)
