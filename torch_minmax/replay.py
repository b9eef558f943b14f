"""Makes every stage of an iteration see the same function."""

import torch
from torch import Tensor, nn

from . import _checks as checks
from ._types import Closure

__all__ = ["repeatable"]


def repeatable(closure: Closure, *modules: nn.Module) -> Closure:
    """Wrap a closure so that all its calls draw the same random numbers from the same buffers.

    Each call starts from the state that the first one found: torch's default generators (CPU and
    CUDA) and the buffers of `modules`. So dropout and noise are the same at every stage, and
    BatchNorm statistics and spectral-norm vectors advance once. Wrap anew for each iteration:

        optimizer.step(repeatable(closure, generator, discriminator))
    """
    checks.function("closure", closure)
    if not all(isinstance(module, nn.Module) for module in modules):
        raise TypeError("modules must be torch.nn.Module objects, each as an argument of its own")
    start: list[_Snapshot] = []

    def replay() -> object:
        if start:
            start[0].restore()
        else:
            start.append(_Snapshot(modules))
        return closure()

    return replay


class _Snapshot:
    def __init__(self, modules: tuple[nn.Module, ...]) -> None:
        self._cpu = torch.get_rng_state()
        self._cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
        self._buffers: list[tuple[nn.Module, str, Tensor]] = [
            (module, name, buffer.detach().clone())
            for module in modules
            for name, buffer in module.named_buffers()
        ]

    @torch.no_grad()
    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        torch.cuda.set_rng_state_all(self._cuda)
        for module, name, value in self._buffers:
            module.get_buffer(name).copy_(value)
