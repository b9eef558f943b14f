"""Saves and restores what a forward pass changes: random number generators and buffers."""

from collections.abc import Iterable, Sequence

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from .modules import unsaved_tensors


def _generator_states() -> tuple[torch.Tensor, list[torch.Tensor], torch.Tensor | None]:
    """Return the states of torch's default generators: the CPU's, each GPU's, and that of MPS."""
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    mps = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None
    return torch.get_rng_state(), cuda, mps


def seed_generators(seed: int) -> None:
    """Seed the generators that a `Snapshot` restores. `torch.manual_seed` would seed more."""
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    if torch.backends.mps.is_available():
        torch.mps.manual_seed(seed)


class Snapshot:
    """The present state of torch's default generators and of the buffers of some modules."""

    _unsaved: Sequence[tuple[torch.Tensor, torch.Tensor]] = ()  # Older pickles lack this.

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._generators = _generator_states()
        modules = list(modules)
        self._unsaved = [(t, t.clone()) for module in modules for t in unsaved_tensors(module)]
        self._buffers = [
            (module, name, buffer.detach().clone())
            for module in modules
            for name, buffer in module.named_buffers()
            if not is_lazy(buffer)
        ]

    @torch.no_grad()
    def restore(self) -> None:
        cpu, cuda, mps = self._generators
        torch.set_rng_state(cpu)
        torch.cuda.set_rng_state_all(cuda)
        if mps is not None:
            torch.mps.set_rng_state(mps)
        for tensor, value in self._unsaved:
            tensor.data.copy_(value)
        for module, name, value in self._buffers:
            buffer = module.get_buffer(name)
            if buffer is not None and buffer.shape == value.shape:  # A cache may have grown.
                _write(buffer.data, value)  # A graph that has saved the buffer stays valid.


def _write(target: torch.Tensor, value: torch.Tensor) -> None:
    """Copy into a tensor, even one that was made by `expand` or in inference mode."""
    if target.layout is torch.strided and 0 in target.stride():
        once = tuple(slice(None if step else 1) for step in target.stride())
        target, value = target[once], value[once]
    if target.is_inference():
        with torch.inference_mode():
            target.copy_(value)
    else:
        target.copy_(value)
