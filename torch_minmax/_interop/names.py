"""Follows a module's tensors when a wrapper or a parametrisation changes their names."""

import re
from collections.abc import Collection, Container

from torch import Tensor

from .sharding import are_plain_tensors, local

# The attributes under which torch.compile, DDP, activation checkpoints, FSDP1 and Fabric hold a
# module.
_WRAPPERS = {
    "_orig_mod",
    "module",
    "_checkpoint_wrapped_module",
    "_fsdp_wrapped_module",
    "_forward_module",
}
# The parameters from which a weight is computed: with `torch.nn.utils.parametrize`, and with the
# hooks of `weight_norm`, `spectral_norm` and `prune`.
_SOURCE = re.compile(r"(.*)parametrizations\.(\w+)\..+|(.+)_(?:g|v|orig)")


def _unwrapped(name: str) -> str:
    *path, last = name.split(".")
    return ".".join([*(part for part in path if part not in _WRAPPERS), last])


def renamed(old: Collection[str], new: Collection[str]) -> dict[str, str]:
    """Map each old name to the new name that differs only in its wrappers, if there is just one."""
    if all(name in new for name in old):
        return {name: name for name in old}
    candidates: dict[str, list[str]] = {}
    for name in new:
        candidates.setdefault(_unwrapped(name), []).append(name)
    found = {name: candidates.get(_unwrapped(name), []) for name in old}
    found.update({name: [name] for name in old if name in found[name]})
    return {name: matches[0] for name, matches in found.items() if len(matches) == 1}


class Parametrisations:
    """Records from which parameters a module computes each of its weights."""

    def __init__(self, named: dict[str, Tensor]) -> None:
        self.names = list(named)
        self._sources: dict[str, dict[str, Tensor]] = {}
        for name, param in zip(map(_unwrapped, named), named.values(), strict=True):
            match = _SOURCE.fullmatch(name)
            weight = "".join(match.groups("")) if match else name
            self._sources.setdefault(weight, {})[name] = param
        self._addresses = {param: _address(param) for param in named.values()}

    def changed(self, named: dict[str, Tensor], kept: Container[Tensor]) -> dict[str, list[Tensor]]:
        """Return the weights that have lost a parametrisation, or got one with new parameters.

        Only parameters in `kept` count, which are those whose past values the caller holds. Each
        weight comes with the parameters that are affected.
        """
        if list(named) == self.names:
            return {}
        now, found = Parametrisations(named), {}
        for weight, old in self._sources.items():
            new = now._sources.get(weight, old)
            valid = set(new.values())
            if weight in new:  # A removal may keep the parameter, and give it the weight's memory.
                valid = {p for p in valid if self._addresses.get(p) == _address(p)}
            lost = [param for param in old.values() if param in kept and param not in valid]
            if lost and new.keys() != old.keys():
                found[weight] = lost
        return found


def _address(param: Tensor) -> int:
    return local(param).data_ptr() if are_plain_tensors([local(param)]) else 0
