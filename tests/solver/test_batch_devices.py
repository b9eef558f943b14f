"""`solve_batch` under what a GPU does differently. Without a GPU, each difference is imitated."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_minmax import solve_batch


def test_the_objective_runs_without_tf32_and_the_setting_comes_back(device):
    seen, matrix = set(), torch.randn(8, 8).to(device)

    def objective(x, y):
        seen.add(torch.backends.cuda.matmul.allow_tf32)
        return ((x - 1).square() + (x @ matrix) * y - y.square()).sum(1)

    torch.set_float32_matmul_precision("high")
    try:
        result = solve_batch(objective, *torch.zeros(2, 16, 8, device=device))
        with pytest.raises(ValueError, match="one value for each"):
            solve_batch(lambda x, y: x, *torch.zeros(2, 16, 8, device=device))
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
    assert result.converged.all() and seen == {False}


class ShuffledSums(TorchDispatchMode):
    """Makes `index_add` add in a new order each time, as a GPU's atomic additions do."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (torch.ops.aten.index_add, torch.ops.aten.index_add_):
            total, dim, index, parts = args
            order = torch.randperm(len(index)).to(index.device)
            args = total, dim, index[order], parts.index_select(dim, order)
        return func(*args, **(kwargs or {}))


def test_sums_in_another_order_are_no_coupling(device):
    samples, owner = torch.randn(3, 60).to(device), (torch.arange(60) // 30).to(device)

    def objective(x, y):
        return (x.index_select(1, owner) - samples).square().sum(1) - y.square().sum(1)

    with ShuffledSums():
        result = solve_batch(objective, *torch.zeros(2, 3, 2, device=device))
        with pytest.raises(ValueError, match="couples"):
            solve_batch(lambda x, y: objective(x + x.roll(1, 0) / 9, y), result.x, result.y)
    assert_close(result.x, samples.view(3, 2, 30).mean(2), atol=1e-4, rtol=0)


def test_a_problem_with_nan_leaves_the_networks_gradient_finite(device):
    network, targets = torch.nn.Linear(2, 2).to(device), torch.randn(3, 2).to(device)
    targets[0] = torch.nan
    weights = network(torch.ones(3, 2, device=device)).exp()

    def objective(x, y):
        return (weights * (x - targets).square() + x.square() - y.square()).sum(1)

    with pytest.warns(RuntimeWarning, match="1 of 3"):
        result = solve_batch(objective, *torch.zeros(2, 3, 2, device=device))
    expected = weights[1:] * targets[1:] / (1 + weights[1:])
    found, exact = (
        torch.autograd.grad(x.sum(), network.weight, retain_graph=True)
        for x in (result.x, expected)
    )
    assert_close(found, exact, atol=1e-4, rtol=0)


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) != torch.float64, func
        return result


def test_no_float64_tensor_is_made_on_mps(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_mps", True)
    targets, start = torch.randn(3, 4, requires_grad=True), torch.zeros(3, 4)

    def objective(x, y):
        return ((x - targets).square() - (y - targets).square()).sum(1)

    with NoFloat64():
        result = solve_batch(
            objective, start, start, lambda z, _: z.relu(), lambda z, t: z / (1 + t)
        )
        (result.x + result.y).sum().backward()
    assert_close(targets.grad, (targets > 0) + torch.tensor(2 / 3), atol=1e-4, rtol=0)
