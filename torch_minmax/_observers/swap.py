"""Puts other values into a model for the length of a `with` block, and restores it exactly."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._interop.modules import persistent_buffers
from .._interop.sharding import are_plain_tensors, is_sharded, local, reshard
from .._interop.versions import own_versions
from .._kernels.vector import copies_of, copy_all


@contextmanager
def swapped_parameters(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """Set the parameters to `values` inside the context.

    A `state_dict` that is taken inside must keep these values afterwards, so each parameter gets
    new memory. Its usual memory gets the value too, for the tensors that are views of it. A graph
    that was built before the context can be differentiated after it.
    """
    usual = {param: param.data for param in values}
    memory = [local(data) for data in usual.values()]
    originals = copies_of(memory, memory)
    inside = copies_of([local(value) for value in values.values()], memory)
    with own_versions(values):
        try:
            copy_all(memory, inside)
            _point_at(dict(zip(values, inside, strict=True)))
            yield
        finally:
            copy_all(memory, originals)
            _point_at(usual)


@contextmanager
def swapped_buffers(module: nn.Module, values: dict[str, Tensor]) -> Iterator[None]:
    """Replace each persistent buffer by a copy: of its entry in `values`, if it has one.

    A buffer that is not persistent is a cache, which the module may rebuild inside the context and
    must then keep.
    """
    buffers = persistent_buffers(module)
    sources: dict[Tensor, Tensor] = {}
    for name, buffer in buffers.items():
        if not is_lazy(buffer):
            sources.setdefault(buffer, values.get(name, buffer).detach())
    dense = [b for b in sources if _can_be_batched(b)]
    copies = dict(zip(dense, copies_of([sources[b] for b in dense], dense), strict=True))
    copies |= {b: value.to(b, copy=True) for b, value in sources.items() if b not in copies}
    # The owners are looked up now, since removing a parametrisation takes its layer away.
    places = [(*_place(module, name), buffer) for name, buffer in buffers.items()]
    with ExitStack() as stack:
        if units := reshard(module):
            # FSDP2 would otherwise keep the weights that it gathered inside.
            stack.callback(reshard, module)
        for unit in units:
            stack.enter_context(unit.register_state_dict_post_hook(_copy_shards))
        try:
            for owner, name, buffer in places:
                setattr(owner, name, copies.get(buffer, buffer))
            yield
        finally:
            for name in persistent_buffers(module).keys() - buffers.keys():
                setattr(*_place(module, name), None)
            for owner, name, buffer in places:
                setattr(owner, name, buffer)


def _can_be_batched(tensor: Tensor) -> bool:
    is_known = tensor.is_floating_point() or are_plain_tensors([tensor])
    is_special = tensor.layout is not torch.strided or tensor.is_quantized or is_sharded(tensor)
    return is_known and not is_special


def _point_at(memory: dict[Tensor, Tensor]) -> None:
    all_plain = are_plain_tensors(memory)
    for param, data in memory.items():
        if all_plain or are_plain_tensors([param]):
            param.data = data
    torch.clear_autocast_cache()


def _place(module: nn.Module, path: str) -> tuple[nn.Module, str]:
    owner, _, name = path.rpartition(".")
    return module.get_submodule(owner), name


def _copy_shards(module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for key, value in state.items():
        if key.startswith(prefix) and is_sharded(value):
            state[key] = value.clone()
