"""Puts other values into a model for the length of a `with` block, and restores it exactly."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._interop.modules import persistent_buffers
from .._interop.sharding import are_plain_tensors, is_sharded, reshard


@contextmanager
def swapped_parameters(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """Set the parameters to `values` inside the context.

    A `state_dict` that is taken inside must keep these values afterwards, so each parameter gets
    new memory. Its usual memory gets the value too, for the tensors that are views of it.
    """
    originals = {param: param.detach().clone() for param in values}
    memory = {param: param.data for param in values if are_plain_tensors([param])}
    try:
        _overwrite(values)
        for param in memory:
            param.data = param.detach().clone()
        yield
    finally:
        for param, data in memory.items():
            param.data = data
        _overwrite(originals)


@contextmanager
def swapped_buffers(module: nn.Module, values: dict[str, Tensor]) -> Iterator[None]:
    """Replace each persistent buffer by a copy: of its entry in `values`, if it has one.

    A buffer that is not persistent is a cache, which the module may rebuild inside the context and
    must then keep.
    """
    buffers = persistent_buffers(module)
    copies: dict[Tensor, Tensor] = {}
    for name, buffer in buffers.items():
        if buffer not in copies and not is_lazy(buffer):
            copies[buffer] = values.get(name, buffer).detach().to(buffer, copy=True)
    with ExitStack() as stack:
        if reshard(module):
            # FSDP2 would otherwise keep the weights that it gathered inside.
            stack.callback(reshard, module)
            stack.enter_context(module.register_state_dict_post_hook(_copy_shards))
        try:
            for name, buffer in buffers.items():
                _set_buffer(module, name, copies.get(buffer, buffer))
            yield
        finally:
            for name in persistent_buffers(module) | buffers:
                _set_buffer(module, name, buffers.get(name))


@torch.no_grad()
def _overwrite(values: dict[Tensor, Tensor]) -> None:
    for param, value in values.items():
        param.copy_(value)
    torch.clear_autocast_cache()


def _set_buffer(module: nn.Module, path: str, value: Tensor | None) -> None:
    owner, _, name = path.rpartition(".")
    setattr(module.get_submodule(owner), name, value)


def _copy_shards(module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for key, value in state.items():
        if key.startswith(prefix) and is_sharded(value):
            state[key] = value.clone()
