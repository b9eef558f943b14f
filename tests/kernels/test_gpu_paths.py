"""The paths that only a GPU takes. Without one, most run on the CPU with a GPU's choices forced."""

import copy
import weakref
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_minmax as tm
from cases import assert_near
from torch_minmax import prox
from torch_minmax._kernels.vector import Vector
from torch_minmax._tensors import to_device

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
DRAWS = torch.randn(6, 3, 2, 4, 2, 2, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("optimism", [0.0, 1.0])
@pytest.mark.parametrize("operator", [None, prox.Box(0.1, 0.6), prox.EntropicSimplex()], ids=repr)
def test_capturable_ignores_what_the_weights_held_at_construction(
    operator, optimism, layout, device, monkeypatch
):
    def trained(where, capturable):
        params = [torch.full_like(draw, torch.nan, memory_format=layout) for draw in DRAWS[0]]
        params = [param.to(where) for param in params]
        options = {"optimism": optimism, "prox": operator, "capturable": capturable}
        optimizer = tm.OptimisticAdam(params, 0.05, **options)
        for param, start in zip(params, DRAWS[0], strict=True):
            param.copy_(start.softmax(-1))
        for gradients in DRAWS[1:]:
            for param, gradient in zip(params, gradients, strict=True):
                param.grad = torch.empty_like(param).copy_(gradient)
            optimizer.step()
        return params

    expected = trained("cpu", False)
    monkeypatch.setattr(Vector, "_is_batched", lambda self: len(self) > 1)
    assert_near(trained(device, True), expected, 1e-5)


def test_a_capturable_entropic_start_is_still_checked():
    weights = torch.tensor([0.5, 0.0])
    optimizer, weights.grad = tm.OptimisticMWU([weights], capturable=True), torch.ones(2)
    with pytest.raises(ValueError, match="start inside the simplex"):
        optimizer.step()


class RoundedProducts(TorchDispatchMode):
    """Rounds the factors of each float32 matrix product, as TF32 does on a GPU."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
            args = [a.half().float() if a.dtype == torch.float32 else a for a in args]
        return func(*args, **(kwargs or {}))


def test_tf32_changes_neither_the_spectral_ball_nor_the_duality_gap(device, monkeypatch):
    matrix, weights = torch.randn(64, 64, device=device), torch.rand(64, device=device)

    def results():
        return prox.SpectralBall(1.0)(matrix), tm.metrics.duality_gap(matrix, weights, weights)

    expected = results()
    if device == "cuda":
        monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    with RoundedProducts():
        assert_near(results(), expected, 1e-6)


@pytest.mark.parametrize("target, waits", [("cpu", True), ("mps", True), ("cuda:0", False)])
def test_only_a_copy_to_a_gpu_does_not_wait(target, waits):
    tensor = mock.Mock()
    to_device(tensor, torch.device(target))
    assert tensor.to.call_args.kwargs["non_blocking"] != waits


@needs_cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_cuda_loss_scale_reaches_a_parameter_on_the_cpu(dtype):
    params = [torch.ones(3, dtype=dtype, device=d, requires_grad=True) for d in ("cuda", "cpu")]
    optimizer, scaler = tm.OptimisticGDA(params, 0.25), torch.amp.GradScaler("cuda", 8.0)
    scaler.scale(sum(param.float().sum().cuda() for param in params)).backward()
    scaler.step(optimizer)
    assert_near(params, [[0.75] * 3] * 2)


@contextmanager
def capturing():
    answers = {"is_available": lambda: True, "is_current_stream_capturing": lambda: True}
    with mock.patch.multiple(torch.cuda, **answers):
        yield


@pytest.mark.parametrize("operator", [None, prox.L2Ball(1.0)], ids=repr)
def test_memory_that_a_captured_step_uses_is_never_freed(operator):
    small, large = torch.ones(4), torch.ones(400)
    optimizer = tm.OptimisticAdam([small, large], weight_decay=0.1, prox=operator, capturable=True)
    small.grad = torch.ones(4)
    optimizer.step()
    with capturing():
        optimizer.step()
    workspace = optimizer._workspace
    used = [*workspace.pool.values(), *workspace.rollback.backups, *optimizer.state[small].values()]
    references, large.grad = [weakref.ref(tensor) for tensor in used], torch.ones(400)
    del used
    optimizer.step()
    optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    optimizer.step()
    assert all(reference() is not None for reference in references)


@needs_cuda
def test_a_cuda_graph_replays_rightly_after_a_step_with_more_gradients():
    def trained(graphed):
        small, large = torch.ones(4, device="cuda"), torch.ones(40_000, device="cuda")
        optimizer = tm.OptimisticAdam([small, large], 0.1, weight_decay=0.1, capturable=True)
        small.grad, step = torch.ones_like(small), optimizer.step
        step()
        if graphed:
            with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
                optimizer.step()
            step = graph.replay
        large.grad = torch.ones_like(large)
        optimizer.step()
        large.grad, bystander = None, torch.ones_like(small)
        step()
        return small, large, bystander

    assert_near(trained(True), trained(False), 1e-6)


@needs_cuda
@pytest.mark.parametrize("method", [tm.OptimisticAdam, tm.ExtraAdam])
@pytest.mark.parametrize("operator", [None, prox.L1(0.1), prox.Simplex()], ids=repr)
def test_a_step_on_cuda_with_its_companions_never_waits(method, operator):
    model = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.BatchNorm1d(4)).cuda()
    optimizer = method(model.parameters(), torch.tensor(0.1, device="cuda"), prox=operator)
    average, limit = tm.IterateAverage(optimizer, 0.9, params=model), tm.Multipliers(4).cuda()
    for mode in "default", "default", "error", "error":
        torch.cuda.set_sync_debug_mode(mode)
        try:
            limit(model(torch.randn(8, 4, device="cuda")).square().mean(0)).backward()
            optimizer.step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert average.state_dict()["masses"][0] > 1
