"""Recognises the wrappers around an optimizer, such as Lightning's, Accelerate's and ZeRO."""

from typing import Any

from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._types import Group
from . import callers
from .sharding import in_process_group


def nested_in(optimizer: object) -> list[Any]:
    """Return `optimizer` and the optimizers inside it, outermost first."""
    layers: list[Any] = []
    inner: list[Any] = [optimizer]
    while len(inner) == 1 and all(inner[0] is not layer for layer in layers):
        layers.append(layer := inner[0])
        held = [getattr(layer, "optimizer", None)]
        if isinstance(layer, Optimizer) and not isinstance(held[0], Optimizer):
            held = list(vars(layer).values())
        inner = list({id(value): value for value in held if isinstance(value, Optimizer)}.values())
    return layers


def layers_of(optimizer: object, name: str = "optimizer") -> list[Optimizer]:
    """Return the optimizers at and inside `optimizer` that run step hooks, outermost first."""
    hooked = [layer for layer in nested_in(optimizer) if _runs_hooks(layer)]
    if not hooked:
        raise TypeError(
            f"{name} must be a torch.optim.Optimizer that has called Optimizer.__init__, or a "
            f"wrapper around one, got {type(optimizer).__name__}; pass the optimizer inside it"
        )
    if isinstance(optimizer, Optimizer) and _identities(optimizer) != _identities(hooked[0]):
        raise ValueError(
            f"{name} is a {type(optimizer).__name__} that steps copies of its parameters, which "
            "cannot be followed; pass an optimizer of the model's own parameters"
        )
    return hooked


def _runs_hooks(layer: Any) -> bool:
    patched = getattr(getattr(type(layer), "step", None), "hooked", False)
    return bool(patched) and hasattr(layer, "_optimizer_step_pre_hooks")


def _identities(optimizer: Optimizer) -> set[int]:
    return {id(p) for group in getattr(optimizer, "param_groups", []) for p in group["params"]}


def is_zero_partition(params: Any) -> bool:
    """Return True if `params` is the share of one rank of a `ZeroRedundancyOptimizer`."""
    if not (in_process_group() and isinstance(params, list)):
        return False
    return callers.find("torch.distributed.optim.zero_redundancy_optimizer") is not None


class OriginalGroups:
    """Notices a wrapper, such as DeepSpeed's ZeRO, that rebuilds or hides the parameter groups."""

    def __init__(self) -> None:
        self.groups: list[Group] = []
        # For each group, its length if it began as a single vector, and else None.
        self._sizes: dict[int, int | None] = {}

    def record(self, groups: list[Group], new: list[Group]) -> None:
        self.groups = groups
        for group in new:
            params = group["params"]
            if params and not any(map(is_lazy, params)):
                one_vector = len(params) == 1 and params[0].dim() == 1
                self._sizes[id(group)] = params[0].numel() if one_vector else None

    def is_flattened(self, group: Group) -> bool:
        params = group["params"]
        if len(params) != 1 or params[0].dim() != 1 or id(group) not in self._sizes:
            return False
        size = self._sizes[id(group)]
        return size is None or (params[0].numel() < size and in_process_group())

    def are_split(self, groups: list[Group]) -> bool:
        """Return True if `groups` holds copies of the original groups with fewer parameters."""
        originals = {id(group) for group in self.groups}
        if all(id(group) in originals for group in groups):
            return False
        return sum(len(g["params"]) for g in groups) < sum(len(g["params"]) for g in self.groups)

    def are_rearranged(self, groups: list[Group]) -> bool:
        return len(groups) < len(self.groups) or any(map(self.is_flattened, groups))
