"""Trains one player against the others for a while, and then puts everything back."""

import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.adam import adam

from .._tensors import wide_copy
from .snapshot import Snapshot, seed_generators

BETAS = (0.5, 0.99)
# The loss is checked at the start, and after each of this many equal parts of the steps.
PARTS = 4
# If a part has not lowered the loss, the next starts from the best point at this share of the rate.
RETREAT = 0.2
# The calls of a random loss whose mean makes one check.
CALLS_PER_CHECK = 16
# A step of Adam changes a layer's output in proportion to its number of inputs. `lr` is meant for
# layers with up to this many, and a wider network gets a smaller rate.
REFERENCE_INPUTS = 64


@contextmanager
def sandbox(params: list[Tensor], modules: list[nn.Module]) -> Iterator[None]:
    """Let the body train `params` and call `modules` without leaving a trace.

    The parameters get other memory inside, so that their own is never written to, and a backward
    pass that is still to come finds them unchanged.
    """
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        stack.callback(torch.clear_autocast_cache)
        stack.callback(Snapshot(modules).restore)
        stack.callback(random.setstate, random.getstate())
        if numpy := sys.modules.get("numpy"):
            stack.callback(numpy.random.set_state, numpy.random.get_state())
        for layer in {layer for module in modules for layer in module.modules()}:
            if isinstance(layer, DistributedDataParallel) and "forward" not in vars(layer):
                # DDP's own forward would wait for the other ranks, and prepare a reduction.
                stack.callback(vars(layer).pop, "forward")
                vars(layer)["forward"] = layer.module
        for param in params:
            stack.callback(setattr, param, "data", param.data)
            stack.callback(param.requires_grad_, param.requires_grad)
            param.data = param.data.clone()
            param.requires_grad_(True)
        torch.clear_autocast_cache()
        yield


def _seed(seed: int) -> None:
    seed_generators(seed)
    random.seed(seed)
    if numpy := sys.modules.get("numpy"):
        numpy.random.seed(seed)


def _scalar(value: object, name: str) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise ValueError(f"{name}() must return a scalar tensor, and not call backward itself")
    return value


def _rate_for(params: list[Tensor], lr: float) -> float:
    inputs = [param.shape[1:].numel() for param in params if param.dim() > 1]
    is_network = len(inputs) > 1
    return lr * REFERENCE_INPUTS / max(REFERENCE_INPUTS, *inputs) if is_network else lr


def least_loss(
    loss: Callable[[], Tensor],
    held_out: Callable[[], Tensor | float] | None,
    params: list[Tensor],
    steps: int,
    lr: float,
) -> float:
    """Train `params` by Adam, and return the least loss at the checks. Call it in `sandbox`."""

    def check() -> float:
        _seed(0)
        if held_out is not None:
            value = held_out()
            return value if isinstance(value, float) else _scalar(value, "held_out").item()
        values = [_scalar(loss(), "loss").item() for _ in range(2)]
        if values[0] != values[1]:  # The loss is random.
            values += [_scalar(loss(), "loss").item() for _ in range(CALLS_PER_CHECK - 2)]
        return sum(values) / len(values)

    least, best = check(), [wide_copy(param) for param in params]
    optimizer, done, lr = _Adam(params, best), 0, _rate_for(params, lr)
    for part in range(1, PARTS + 1):
        if (end := steps * part // PARTS) == done:
            continue
        _seed(part)
        for step in range(done, end):
            optimizer.step(_scalar(loss(), "loss"), lr * (1 + math.cos(math.pi * step / steps)) / 2)
        value, done = check(), end
        if math.isfinite(value) and not value >= least:
            least, best = value, [point.clone() for point in optimizer.points]
        else:
            optimizer, lr = _Adam(params, best), lr * RETREAT
    return least


class _Adam:
    """Adam on float32 copies of the parameters. It uses no `.grad` and runs no optimizer hook."""

    def __init__(self, params: list[Tensor], start: list[Tensor]) -> None:
        self._params, self.points = params, [point.clone() for point in start]
        self._means = [torch.zeros_like(point) for point in start]
        self._squares = [torch.zeros_like(point) for point in start]
        self._counts = [torch.zeros((), dtype=torch.float32, device="cpu") for _ in start]
        self._write()

    def step(self, loss: Tensor, lr: float) -> None:
        found: tuple[Tensor | None, ...] = ()
        if loss.requires_grad:
            found = torch.autograd.grad(loss, self._params, allow_unused=True)
        if all(gradient is None for gradient in found):
            raise ValueError(
                "loss() does not depend on the adversary's parameters; compute it anew at each "
                "call, with that player and without no_grad or detach"
            )
        gradients = [
            torch.zeros_like(point) if gradient is None else gradient.to_dense().to(point.dtype)
            for gradient, point in zip(found, self.points, strict=True)
        ]
        adam(
            self.points,
            gradients,
            self._means,
            self._squares,
            [],
            self._counts,
            has_complex=any(point.is_complex() for point in self.points),
            amsgrad=False,
            beta1=BETAS[0],
            beta2=BETAS[1],
            lr=lr,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
        self._write()

    def _write(self) -> None:
        for param, point in zip(self._params, self.points, strict=True):
            param.data.copy_(point)
        torch.clear_autocast_cache()
