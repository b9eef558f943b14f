"""Keeps the update of another optimizer that steps the same parameters in mid-iteration.

A method that looks ahead restarts from its saved iterate (the anchor), which would erase that
update. So whatever another optimizer adds to a parameter is added to the anchor too. An edit by
hand, such as weight clipping, is meant for the look-ahead point and is not carried over: see
`edits`.

Other optimizers are seen through torch's process-wide step hooks, which are registered only while
one of our optimizers is between two stages.
"""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._ambient import Neutral
from .._interop import callers
from .._interop.sharding import local
from .._interop.torch_calls import eager, global_step_hooks
from .._interop.wrappers import nested_in
from .._kernels.vector import copy_all, in_blocks
from . import checkpoint
from .method import ANCHOR
from .parameters import parameters_of


class _OpenIteration:
    """One of our optimizers that is between two stages."""

    saw_other_player = False  # True once an optimizer of other parameters has stepped
    stepped: frozenset[int] = frozenset()  # the identities of the parameters that others stepped

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = weakref.ref(optimizer, _update_hooks)
        self.parameter_ids = set(map(id, optimizer.state))
        # For each other optimizer that is stepping, the shared parameters before its step.
        self.before: dict[int, dict[Tensor, Tensor]] = {}


# The key is the identity of `optimizer.state`, which is the same for the wrappers around it.
_open_iterations: dict[int, _OpenIteration] = {}
_stepping_threads: set[int | None] = set()


def set_stage(optimizer: Optimizer, stage: int) -> None:
    """Record whether the optimizer is in mid-iteration, and register or remove the hooks."""
    key = id(optimizer.state)
    if stage:
        _open_iterations[key] = _OpenIteration(optimizer)
        _set_hooks(True)
    else:
        _open_iterations.pop(key, None)
        _update_hooks()


def _forget_deleted_optimizers() -> None:
    for key, iteration in _open_iterations.copy().items():
        ours = iteration.optimizer()
        if ours is None or id(ours.state) != key:
            _open_iterations.pop(key, None)


def _update_hooks(_: object = None) -> None:
    """Register the hooks if an iteration is open, and otherwise remove them."""
    if _open_iterations:
        _forget_deleted_optimizers()
    if _open_iterations or len(_stepping_threads) < 2 or not _is_another_thread_stepping():
        _set_hooks(bool(_open_iterations))


def _set_hooks(are_needed: bool) -> None:
    """Add or remove the hooks, or leave that to their next call if torch is looping over them."""
    for key, registry, hook in _hooks:
        if (key in registry) == are_needed:
            continue
        if len(registry) > 1 and _is_being_looped_over(registry):
            continue
        if are_needed:
            registry[key] = hook
        else:
            registry.pop(key, None)


def _is_being_looped_over(registry: dict[int, Any]) -> bool:
    """Return True if the running hook has others after it. After the last, torch has finished."""
    earlier = list(registry.values())[:-1]
    return any(hook is each for hook in callers.running_step_hooks() for each in earlier)


def _is_another_thread_stepping() -> bool:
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


def stepped_by_others(optimizer: Optimizer) -> frozenset[int]:
    """Return the identities of the parameters that other optimizers have stepped since then."""
    iteration = _open_iterations.get(id(optimizer.state))
    return iteration.stepped if iteration else frozenset()


def _may_affect_others(optimizer: Optimizer) -> bool:
    """Return True if `optimizer` shares a parameter with another that is in mid-iteration."""
    if torch.compiler.is_dynamo_compiling():
        # These plain loops can be traced, so that an unrelated optimizer gets no graph break.
        for iteration in list(_open_iterations.values()):
            for param in parameters_of(optimizer):
                if id(param) in iteration.parameter_ids:
                    return True
        return False
    _stepping_threads.add(threading.get_ident())
    key = id(getattr(optimizer, "state", None))
    if len(_open_iterations) == 1 and key in _open_iterations:
        return False
    _update_hooks()
    if not _open_iterations:
        return False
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
            shared = [param for param in params if anchor_of(ours, param) is not None]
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
        anchors = {p: anchor for p in before if (anchor := anchor_of(ours, p)) is not None}
        iteration.stepped |= set(map(id, anchors))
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


def anchor_of(optimizer: Optimizer, param: Tensor) -> Tensor | None:
    """Return the saved iterate of a parameter that is at a look-ahead point, and otherwise None."""
    entry = optimizer.state.get(param, {})
    anchor: Tensor | None = entry.get(ANCHOR) if entry.get("saved") else None
    return anchor if anchor is not None and anchor.shape == param.shape else None


# The hooks always have the same keys, since `torch.compile` guards on those.
_hooks = [
    (key, registry, hook)
    for (key, registry), hook in zip(global_step_hooks(), (_before_step, _after_step), strict=True)
]
