"""Copies modules that hold computed tensors, such as the weight under the old `weight_norm`."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode

_Module = TypeVar("_Module", bound=nn.Module)


class _Detaching(TorchFunctionMode):
    """torch refuses to copy a tensor that is part of a graph."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def deep_copy(module: _Module) -> _Module:
    """The copy's computed weights are those of its own parameters, even before its first call."""
    with _Detaching():
        result = copy.deepcopy(module)
    for layer in result.modules():
        for hook in getattr(layer, "_forward_pre_hooks", {}).values():
            if isinstance(hook, SpectralNorm):
                setattr(layer, hook.name, hook.compute_weight(layer, do_power_iteration=False))
            elif isinstance(hook, WeightNorm | BasePruningMethod):
                hook(layer, ())
    return result
