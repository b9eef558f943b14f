"""Copies and casts modules in the cases that torch's own functions do not cover."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode

from .._tensors import working_dtype

_Module = TypeVar("_Module", bound=nn.Module)


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` detach a tensor that is part of a graph, which it would otherwise refuse."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def deep_copy(module: _Module) -> _Module:
    """Copy a module, and recompute the copy's derived weights, such as those of `weight_norm`."""
    with _Detaching():
        result = copy.deepcopy(module)
    for layer in result.modules():
        if is_parametrized(layer):
            # Removing a parametrisation edits the layer's class, which the two would share.
            kind = type(layer)
            layer.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
        for hook in getattr(layer, "_forward_pre_hooks", {}).values():
            if isinstance(hook, SpectralNorm):
                setattr(layer, hook.name, hook.compute_weight(layer, do_power_iteration=False))
            elif isinstance(hook, WeightNorm | BasePruningMethod):
                hook(layer, ())
    return result


def as_one_module(parts: Iterable[object]) -> nn.Module | None:
    """Return the module among `parts`, or a `ModuleList` if there are several."""
    modules = [part for part in parts if isinstance(part, nn.Module)]
    return nn.ModuleList(modules) if len(modules) > 1 else next(iter(modules), None)


def cache_names(module: nn.Module) -> set[str]:
    """Return the names of the buffers that are left out of `state_dict`, including unset ones."""
    return {
        f"{path}.{name}" if path else name
        for path, layer in module.named_modules(remove_duplicate=False)
        for name in getattr(layer, "_non_persistent_buffers_set", ())
    }


def persistent_buffers(module: nn.Module, remove_duplicate: bool = False) -> dict[str, Tensor]:
    """Return the buffers that belong in the module's `state_dict`, by name."""
    found: dict[str, Tensor] = {}
    for path, layer in module.named_modules(remove_duplicate=remove_duplicate):
        caches = getattr(layer, "_non_persistent_buffers_set", ())
        for name, buffer in layer._buffers.items():  # `named_buffers` takes several times as long.
            if buffer is not None and name not in caches:
                found[f"{path}.{name}" if path else name] = buffer
    return found


def unsaved_tensors(module: nn.Module) -> list[Tensor]:
    """Return the tensors beside the buffers that a call of this package's modules changes."""
    ours = (layer for layer in module.modules() if isinstance(layer, WideModule))
    return [tensor for layer in ours for tensor in layer._unsaved_tensors()]


def is_data_parallel_replica(module: nn.Module) -> bool:
    return bool(getattr(module, "_is_replica", False))


class WideModule(nn.Module):
    """A module whose buffers stay in float32 or wider when the model is cast."""

    def _unsaved_tensors(self) -> list[Tensor]:
        return []

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "WideModule":
        def never_narrow(tensor: Tensor) -> Tensor:
            cast = fn(tensor)
            wide = working_dtype(cast.dtype)
            return cast if cast.dtype == wide else tensor.to(cast.device, wide)

        super()._apply(never_narrow, recurse)
        return self
