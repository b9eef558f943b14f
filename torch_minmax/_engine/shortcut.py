"""Repeats a plain stage on the blocks that it ran on last time.

On small players the Python around the arithmetic is all of a step's cost. So once a stage has gone
through the same plans twice, the next one only checks that nothing it depends on has changed.
"""

from operator import attrgetter, is_not

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._interop.sharding import are_ordinary
from .._interop.torch_calls import set_grad_enabled
from .._kernels.geometry import Rule
from .._kernels.signature import recogniser
from .._types import Group
from .parameters import parameters_of
from .plan import Bound

_gradient = attrgetter("grad")
# The settings that choose a stage's code. Its numbers are read anew each time.
_CHOICES = ("amsgrad", "capturable", "check_finite", "fused", "prox")


class Shortcut:
    """Made just after `stage` has run on `blocks`. It keeps no gradient between steps."""

    def __init__(self, optimizer: Optimizer, rule: Rule, stage: int, blocks: list[Bound]) -> None:
        groups, params = optimizer.param_groups, parameters_of(optimizer)
        active = [param for bound in blocks for param in bound.block.owners]
        gradients = [param.grad for param in active]
        self._rule, self._blocks, self._active = rule, blocks, active
        self._params, self._idle = params, [param for param in params if param.grad is None]
        self._addresses = list(map(Tensor.data_ptr, params))
        self._entries = [optimizer.state[param] for param in active]
        self._saved, self.next_stage = self._entries[0]["saved"], groups[0]["stage"]
        self._tensors = [*active]

        # Each dictionary, key and value that must be as it was at the start of that stage.
        watched = [(group, key, group.get(key)) for group in groups for key in _CHOICES]
        for bound in blocks:
            block = bound.block
            for name, column in [*block.state.items(), ("step", block.steps)]:
                self._tensors += column
                pairs = zip(block.owners, column, strict=False)
                watched += [(optimizer.state[param], name, tensor) for param, tensor in pairs]
            watched += [(optimizer.state[param], "saved", block.saved) for param in block.owners]
            block.gradient.clear()
        for entry in filter(None, map(optimizer.state.get, self._idle)):
            watched.append((entry, "saved", False if stage else entry.get("saved")))
        self._sources, self._keys, values = zip(*watched, strict=True)
        self._expected = [*self._outline(optimizer), *values]
        self._recognises = recogniser([*gradients, *self._tensors])  # type: ignore[list-item]

    @staticmethod
    def suits(optimizer: Optimizer) -> bool:
        params = parameters_of(optimizer)
        groups: list[Group] = optimizer.param_groups
        special = any(group.get("capturable") or group.get("check_finite") for group in groups)
        return are_ordinary(params) and not special

    def _outline(self, optimizer: Optimizer) -> list[object]:
        found: list[object] = list(map(optimizer.state.get, self._params))
        for group in optimizer.param_groups:
            found += group, not group.get("momentum"), *group["params"]
        return found

    def take(self, optimizer: Optimizer) -> bool:
        """Update the parameters and return True, or change nothing and return False."""
        found = self._outline(optimizer)
        found += map(dict.get, self._sources, self._keys)
        gradients = list(map(_gradient, self._active))
        if (
            len(found) != len(self._expected)
            or any(map(is_not, found, self._expected))
            or not self._recognises(*gradients, *self._tensors)
            or list(map(Tensor.data_ptr, self._params)) != self._addresses
            or (self._idle and any(param.grad is not None for param in self._idle))
        ):
            return False
        was_enabled, start = torch.is_grad_enabled(), 0
        set_grad_enabled(False)
        try:
            for bound in self._blocks:
                block = bound.block
                block.gradient[:] = gradients[start : (start := start + len(block.owners))]
                block.lr = block.number("lr")
                bound.run(self._rule)
                block.gradient.clear()
        finally:
            set_grad_enabled(was_enabled)
        for entry in self._entries:
            entry["saved"] = self._saved
        return True
