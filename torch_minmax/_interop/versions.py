"""Hides a change of tensors from autograd, if that change is undone afterwards."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

# No run of steps brings a version counter to a value that it had inside the context.
_OFFSET = 1 << 24


@contextmanager
def own_versions(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Give the tensors other version counters inside the context, and their old ones after it.

    A graph from before the context is then valid again afterwards. Autograd still refuses a
    backward pass that would read the tensors on the other side of the context's border. If torch
    cannot set the counters, it refuses the graph from before as well.
    """
    counted = [tensor for tensor in tensors if not tensor.is_inference()]
    versions = [getattr(tensor, "_version", 0) for tensor in counted]
    _set_versions(counted, [version + _OFFSET for version in versions])
    try:
        yield
    finally:
        _set_versions(counted, versions)


def _set_versions(tensors: list[Tensor], versions: list[int]) -> None:
    setter = getattr(getattr(torch._C, "_autograd", None), "_unsafe_set_version_counter", None)
    if setter is None:
        torch.autograd.graph.increment_version(tensors)
        return
    try:
        setter(tuple(tensors), tuple(versions))
    except TypeError:  # torch 2.6 takes one tensor at a time.
        for tensor, version in zip(tensors, versions, strict=True):
            setter(tensor, version)
