"""torch's multi-tensor operators, and the same as plain loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor


class Operators:
    """Offers each tensor method on a list of tensors, as in `add_(tensors, others, alpha=2)`.

    An argument that is a list has an item for each tensor. With `multi_tensor`, torch's `_foreach_`
    kernel is used if it exists, and otherwise a loop.
    """

    def __init__(self, multi_tensor: bool) -> None:
        self._multi_tensor = multi_tensor

    def __getattr__(self, name: str) -> Callable[..., list[Tensor]]:
        found = getattr(torch, f"_foreach_{name}", None) if self._multi_tensor else None
        operator = vars(self)[name] = found or partial(_looped, name)
        return operator


def _looped(name: str, tensors: list[Tensor], *args: Any, **kwargs: Any) -> list[Tensor]:
    return [
        getattr(tensor, name)(*(a[row] if isinstance(a, list) else a for a in args), **kwargs)
        for row, tensor in enumerate(tensors)
    ]


MULTI_TENSOR, LOOPS = Operators(multi_tensor=True), Operators(multi_tensor=False)
