"""Puts other values into a model for a while, and restores it exactly."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._interop.sharding import are_ordinary, is_sharded, reshard


@contextmanager
def parameters_holding(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """What is taken from the parameters inside, such as a `state_dict`, keeps these values.

    So each is given memory of its own. Its usual memory gets the value too, for whatever views it.
    """
    originals = {param: param.detach().clone() for param in values}
    memory = {param: param.data for param in values if are_ordinary([param])}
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
def module_holding(module: nn.Module, values: dict[str, Tensor]) -> Iterator[None]:
    """Replace every buffer by a copy, of its entry in `values` if it has one."""
    buffers = dict(module.named_buffers(remove_duplicate=False))
    copies = {
        buffer: values.get(name, buffer).detach().to(buffer, copy=True)
        for name, buffer in module.named_buffers()
        if not is_lazy(buffer)
    }
    with ExitStack() as stack:
        if reshard(module):
            stack.callback(reshard, module)  # it would keep the weights that it gathered inside
            stack.enter_context(module.register_state_dict_post_hook(_copy_shards))
        try:
            for name, buffer in buffers.items():
                _set_buffer(module, name, copies.get(buffer, buffer))
            yield
        finally:
            for name in dict(module.named_buffers(remove_duplicate=False)) | buffers:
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
