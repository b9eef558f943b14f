"""Keeps the update of another optimizer that steps the same parameters in mid-iteration.

A method that looks ahead restarts from its saved iterate (the anchor), which would erase that
update. So whatever another optimizer adds to a parameter is added to the anchor too. An edit by
hand, such as weight clipping, is meant for the look-ahead point and is not carried over.

Other optimizers are seen through torch's process-wide step hooks, which are registered only while
one of our optimizers is between two stages.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.hooks import RemovableHandle

from .._ambient import Neutral
from .._interop.sharding import local
from .._interop.torch_calls import eager
from .._interop.wrappers import nested_in
from .._kernels.vector import copy_all, in_blocks
from . import checkpoint
from .method import ANCHOR
from .parameters import parameters_of


class _OpenIteration:
    """One of our optimizers that is between two stages."""

    def __init__(self, optimizer: Optimizer) -> None:
        # No callback removes the entry, since the garbage collector could run it in mid-loop.
        self.optimizer = weakref.ref(optimizer)
        self.parameter_ids = set(map(id, optimizer.state))
        self.saw_other_player = False  # True once an optimizer of other parameters has stepped
        # For each other optimizer that is stepping, the shared parameters before its step.
        self.before: dict[int, dict[Tensor, Tensor]] = {}


# The key is the identity of `optimizer.state`, which is the same for the wrappers around it.
_open_iterations: dict[int, _OpenIteration] = {}
_hooks: list[tuple[RemovableHandle, Any, Callable[..., None]]] = []
_stepping_threads: set[int | None] = set()


def set_stage(optimizer: Optimizer, stage: int) -> None:
    """Record whether the optimizer is in mid-iteration, and register or remove the hooks."""
    key = id(optimizer.state)
    if stage:
        _open_iterations[key] = _OpenIteration(optimizer)
        _register_hooks()
        return
    _open_iterations.pop(key, None)
    if _open_iterations:
        _forget_deleted_optimizers()
    if not (_open_iterations or (len(_stepping_threads) > 1 and _is_another_thread_stepping())):
        for handle, registry, _ in _hooks:
            registry.pop(handle.id, None)


def _forget_deleted_optimizers() -> None:
    for key, iteration in _open_iterations.copy().items():
        ours = iteration.optimizer()
        if ours is None or id(ours.state) != key:
            _open_iterations.pop(key, None)


def _register_hooks() -> None:
    """Register the hooks under the same keys every time, since `torch.compile` guards on those."""
    if not _hooks:
        before = register_optimizer_step_pre_hook(_before_step)
        after = register_optimizer_step_post_hook(_after_step)
        _hooks.append((before, before.hooks_dict_ref(), _before_step))
        _hooks.append((after, after.hooks_dict_ref(), _after_step))
    for handle, registry, hook in _hooks:
        registry[handle.id] = hook


def _is_another_thread_stepping() -> bool:
    """Return True if torch may be looping over the hooks, so that none may be removed."""
    return len(_stepping_threads & {thread.ident for thread in threading.enumerate()}) > 1


@contextmanager
def external_update(optimizer: Optimizer) -> Iterator[None]:
    """Treat a change of the optimizer's parameters as a step, though it runs no torch hook."""
    _before_step(optimizer)
    yield
    _after_step(optimizer)


def saw_other_player(optimizer: Optimizer) -> bool:
    """Return True if an optimizer of other parameters has stepped since this one's last stage."""
    iteration = _open_iterations.get(id(optimizer.state))
    return bool(iteration and iteration.optimizer() and iteration.saw_other_player)


def _may_affect_others(optimizer: Optimizer) -> bool:
    """Return True if `optimizer` shares a parameter with another that is in mid-iteration."""
    if torch.compiler.is_compiling():
        # These plain loops can be traced, so that an unrelated optimizer gets no graph break.
        for iteration in list(_open_iterations.values()):
            for param in parameters_of(optimizer):
                if id(param) in iteration.parameter_ids:
                    return True
        return False
    _stepping_threads.add(threading.get_ident())
    key = id(getattr(optimizer, "state", None))
    if not _open_iterations or (len(_open_iterations) == 1 and key in _open_iterations):
        return False
    _forget_deleted_optimizers()
    ids = {id(param) for param in parameters_of(optimizer)}
    others = [each for other_key, each in _open_iterations.copy().items() if other_key != key]
    for iteration in others:
        iteration.saw_other_player |= ids.isdisjoint(iteration.parameter_ids)
    return any(not ids.isdisjoint(iteration.parameter_ids) for iteration in others)


def _before_step(optimizer: Optimizer, args: object = None, kwargs: object = None) -> None:
    if _may_affect_others(optimizer):
        _copy_shared_parameters(optimizer)


def _after_step(optimizer: Optimizer, args: object = None, kwargs: object = None) -> None:
    if _may_affect_others(optimizer):
        _add_update_to_anchors(optimizer)


@eager
def _copy_shared_parameters(other: Optimizer) -> None:
    params = parameters_of(other)
    _forget_deleted_optimizers()
    states = [getattr(layer, "state", None) for layer in nested_in(other)]
    for iteration in list(_open_iterations.values()):
        ours = iteration.optimizer()
        if ours is not None and all(state is not ours.state for state in states):
            shared = [param for param in params if _anchor(ours, param) is not None]
            with Neutral(params.copy):
                copies = [checkpoint.new_buffer(param) for param in shared]
                copy_all([local(copy) for copy in copies], [local(param) for param in shared])
            iteration.before[id(other)] = dict(zip(shared, copies, strict=True))


@eager
def _add_update_to_anchors(other: Optimizer) -> None:
    for iteration in list(_open_iterations.values()):
        before, ours = iteration.before.pop(id(other), None), iteration.optimizer()
        if not before or ours is None:
            continue
        anchors = {p: anchor for p in before if (anchor := _anchor(ours, p)) is not None}
        # The copies of a wrapper around `other` move too, so that it does not add the update again.
        rows = [
            (target, before[param], param)
            for targets in (anchors, *iteration.before.values())
            for param, target in targets.items()
            if param in before
        ]
        with Neutral(before.keys):
            columns = [[local(row[index]) for row in rows] for index in range(3)]
            for _, (target, old, new) in in_blocks(*columns):
                target.add(new.each.sub(new.widened(), old), 1.0)


def _anchor(optimizer: Optimizer, param: Tensor) -> Tensor | None:
    entry = optimizer.state.get(param, {})
    anchor: Tensor | None = entry.get(ANCHOR) if entry.get("saved") else None
    return anchor if anchor is not None and anchor.shape == param.shape else None
