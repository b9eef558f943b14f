"""Joins a scheme with a direction and a geometry, and runs them over blocks of parameters."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..prox._base import is_elementwise
from . import checkpoint
from .base import StagedOptimizer
from .blocks import Block, Scratch, blocks
from .directions import Direction, Plain
from .geometry import Entropic, Euclidean, geometry_of
from .rollback import Rollback
from .sharding import whole
from .types import Group

Update = Callable[[Block, Direction, Euclidean], None]

# A scheme keeps one of these for each parameter; the flag "saved" tells whether it is filled.
_SCHEME_BUFFERS = ("anchor", "previous", "center", "log_center")


def _count(steps: list[Tensor]) -> None:
    if all(step.is_cpu for step in steps):  # a plain 1 would be wrapped anew for each counter
        torch._foreach_add_(steps, torch.ones((), dtype=torch.float32, device="cpu"), alpha=1.0)
    else:
        torch._foreach_add_(steps, 1)


class Scheme(StagedOptimizer):
    """A method whose update is written for one block. It passes that update to `_sweep`."""

    _direction: ClassVar[Plain] = Plain()

    def _buffer(self, group: Group) -> str | None:
        """The name of the scheme's buffer in this group."""
        raise NotImplementedError

    def _create_transients(self) -> None:
        super()._create_transients()
        self._scratch = Scratch()
        self._rollback = Rollback()

    def _buffers(self, group: Group) -> tuple[str, ...]:
        own = self._buffer(group)
        return (own, *self._direction.buffers(group)) if own else ()

    def _allocate(self, group: Group, param: Tensor) -> None:
        entry = self.state[param]
        if self._buffer(group) not in entry:  # a new parameter, or its group has another prox
            entry["saved"] = False
            for name in _SCHEME_BUFFERS:
                entry.pop(name, None)
        for name in self._buffers(group):
            if name not in entry:
                entry[name] = checkpoint.new_buffer(param)
        if self._direction.counts_steps and "step" not in entry:
            entry["step"] = torch.zeros((), dtype=torch.float32, device=param.device)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> dict[str, Any]:
        own = self._buffer(group)
        if own not in saved and any(other in saved for other in _SCHEME_BUFFERS):
            raise ValueError(
                f"state_dict was saved with another kind of prox for {name}; callables are not "
                "stored, so build the optimizer with the prox that it was saved with"
            )
        needed = ["saved", own] if own else ["saved"]
        if self._direction.counts_steps:
            needed += ["step", *self._direction.buffers(group)]
        checkpoint.check_keys(saved, needed, name)
        entry: dict[str, Any] = {"saved": bool(saved["saved"])}
        for key, value in saved.items():
            if key == "step":
                entry[key] = torch.as_tensor(value).to(param.device, torch.float32, copy=True)
            elif key != "saved":
                entry[key] = checkpoint.restored_buffer(value, param, name)
        return entry

    def _sweep(self, update: Update) -> None:
        """Apply `update` to every parameter that has a gradient.

        Groups whose prox can fail go first and under a guard, so a failure changes nothing.
        """
        work = [(group, self._with_gradient(group)) for group in self.param_groups]
        fallible = [item for item in work if not is_elementwise(self._prox(item[0]))]
        if fallible:
            with self._rollback.guard([p for _, params in fallible for p in params], self.state):
                for group, params in fallible:
                    self._sweep_group(update, group, params)
        for group, params in work:
            if is_elementwise(self._prox(group)):
                self._sweep_group(update, group, params)

    def _with_gradient(self, group: Group) -> list[Tensor]:
        """The parameters that take part in this stage, checked against the geometry."""
        prox = self._prox(group)
        params = [param for param in group["params"] if param.grad is not None]
        if prox is None:
            return params
        for index, param in enumerate(group["params"]):
            if param.is_complex():
                raise TypeError(
                    f"{self._name(group, index)} is complex, and a prox takes real tensors; "
                    "optimize torch.view_as_real of it"
                )
            if getattr(param, "_fsdp_flattened", False) and not is_elementwise(prox):
                raise RuntimeError(
                    f"{self._name(group, index)} was flattened by FullyShardedDataParallel, so its "
                    "prox would see a fragment; shard with fully_shard (FSDP2)"
                )
            starts = param.grad is not None and not self.state.get(param)
            if starts and geometry_of(prox) is Entropic:
                prox._check_start(whole(param.detach()), self._name(group, index))
        return params

    def _sweep_group(self, update: Update, group: Group, params: list[Tensor]) -> None:
        if not params:
            return
        names, prox = self._buffers(group), self._prox(group)
        entries, needed = [self.state[param] for param in params], set(names)
        for param, entry in zip(params, entries, strict=True):
            if not entry.keys() >= needed:
                self._allocate(group, param)
        if self._direction.counts_steps:
            _count([entry["step"] for entry in entries])
        geometry = geometry_of(prox)
        for block in blocks(group, params, entries, names, self._scratch, prox is None):
            update(block, self._direction(block), geometry(prox, block.owners))
        for entry in entries:
            entry["saved"] = True


class AnchoredScheme(Scheme):
    """A scheme that looks ahead, and keeps the iterate in the buffer "anchor" meanwhile."""

    def _buffer(self, group: Group) -> str:
        return "anchor"

    def _return_to_iterate(self) -> None:
        self._return(self._parameters())

    def _return(self, params: list[Tensor]) -> None:
        for param in params:
            entry = self.state.get(param)
            if entry and entry["saved"]:
                param.copy_(entry["anchor"])
                entry["saved"] = False

    def _step_from_anchor(self, skip: bool, scaled_by: str | None = None) -> None:
        """parameters = M(z, d, η), for the iterate z and the direction d at the parameters."""

        def update(block: Block, d: Direction, geometry: Euclidean) -> None:
            anchor = block.state["anchor"]
            if not block.saved:
                anchor.assign(block.point)
            scale = float(block.group[scaled_by]) if scaled_by else 1.0
            geometry.move(block.point, d, scale * block.lr, anchor)

        if not skip:
            self._sweep(update)
        self._return([param for param in self._parameters() if skip or param.grad is None])

    def _drop_anchor(self) -> None:
        """Make the parameters the new iterate."""
        for entry in filter(None, self.state.values()):
            entry["saved"] = False
