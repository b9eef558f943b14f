"""The wrappers around an optimizer: Lightning's, Accelerate's, ZeRO and others like them."""

from typing import Any

from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._types import Closure, Group
from . import callers
from .sharding import in_process_group


def nested_in(optimizer: object) -> list[Any]:
    """`optimizer` and the optimizers inside it, outermost first."""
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
    """The optimizers at and inside `optimizer` whose `step` runs hooks, outermost first."""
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
    """Whether `params` is one rank's share, handed out by a `ZeroRedundancyOptimizer`."""
    if not (in_process_group() and isinstance(params, list)):
        return False
    return callers.nearest("torch.distributed.optim.zero_redundancy_optimizer") is not None


class OriginalGroups:
    """Notices a wrapper, such as DeepSpeed's ZeRO, that rebuilds or hides the parameter groups."""

    def __init__(self) -> None:
        self._groups: list[Group] = []
        self._sizes: dict[int, int | None] = {}  # of a group that was one vector to begin with

    def record(self, groups: list[Group], new: list[Group]) -> None:
        self._groups = groups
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

    def are_rearranged(self, groups: list[Group]) -> bool:
        return len(groups) < len(self._groups) or any(map(self.is_flattened, groups))


def refuse_lightning_accumulation(closure: Closure) -> None:
    """Lightning's closure replays only the last of the batches that it accumulated."""
    trainer = getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)
    if getattr(trainer, "accumulate_grad_batches", 1) > 1:
        raise RuntimeError(
            "with accumulate_grad_batches > 1, Lightning's closure would give the later stages one "
            "batch's share of the gradient. Use manual optimization, and call step() after each "
            "accumulated gradient; or use a one-stage method such as OptimisticAdam"
        )
