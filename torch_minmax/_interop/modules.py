"""Copies and casts modules in the cases that torch's own functions do not cover."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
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
        for hook in getattr(layer, "_forward_pre_hooks", {}).values():
            if isinstance(hook, SpectralNorm):
                setattr(layer, hook.name, hook.compute_weight(layer, do_power_iteration=False))
            elif isinstance(hook, WeightNorm | BasePruningMethod):
                hook(layer, ())
    return result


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
        for name, buffer in layer.named_buffers(recurse=False, remove_duplicate=False):
            if name not in caches:
                found[f"{path}.{name}" if path else name] = buffer
    return found


class StatefulModule(nn.Module):
    """A module whose buffers stay in float32 or wider, and whose saved state has a format version.

    The version is a tensor entry: `safetensors` drops torch's own, and takes nothing else.
    """

    format_version = 1

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "StatefulModule":
        def never_narrow(tensor: Tensor) -> Tensor:
            cast = fn(tensor)
            wide = working_dtype(cast.dtype)
            return cast if cast.dtype == wide else tensor.to(cast.device, wide)

        super()._apply(never_narrow, recurse)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "format_version"] = torch.tensor(self.format_version, device="cpu")

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        found = state_dict.pop(prefix + "format_version", self.format_version)
        if not getattr(found, "is_meta", False) and round(float(found)) != self.format_version:
            raise ValueError(
                f"state_dict has {prefix}format_version {int(found)} and this release reads "
                f"{self.format_version}; upgrade torch_minmax"
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
