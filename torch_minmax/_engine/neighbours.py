"""Keeps the update of another optimizer that steps the same parameters in mid-iteration.

A method that looks ahead returns to its anchor, which would erase that update. So whatever another
optimizer adds to a parameter is added to the anchor too. An edit by hand, such as weight clipping,
is meant for the look-ahead point and is not carried over.
"""

import functools
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from .._ambient import Neutral
from .._interop.sharding import local
from .._interop.torch_calls import eager
from .._interop.wrappers import nested_in
from .._kernels.vector import copy_all, in_blocks
from . import checkpoint
from .method import ANCHOR
from .parameters import parameters_of


class _Away(NamedTuple):
    """An optimizer between two stages of an iteration."""

    optimizer: "weakref.ref[Optimizer]"
    # For each neighbour that is stepping, the shared parameters as it found them.
    found: dict[int, dict[Tensor, Tensor]]


_away: dict[int, _Away] = {}  # by the identity of the state, which wrappers pass on


def note_stage(optimizer: Optimizer, stage: int) -> None:
    if stage:
        _listen()
        _away[id(optimizer.state)] = _Away(weakref.ref(optimizer), {})
    else:
        _away.pop(id(optimizer.state), None)


@contextmanager
def moving(optimizer: Optimizer) -> Iterator[None]:
    """Around a change of its parameters that runs no hooks of torch's."""
    _before(optimizer)
    yield
    _after(optimizer)


@functools.cache
def _listen() -> None:
    register_optimizer_step_pre_hook(_before)
    register_optimizer_step_post_hook(_after)


def _has_neighbour(optimizer: Optimizer) -> bool:
    return len(_away) > 1 or id(getattr(optimizer, "state", None)) not in _away


def _before(optimizer: Optimizer, *_: object) -> None:
    if _away and _has_neighbour(optimizer):
        _remember(optimizer)


def _after(optimizer: Optimizer, *_: object) -> None:
    if _away and _has_neighbour(optimizer):
        _carry_over(optimizer)


@eager
def _remember(neighbour: Optimizer) -> None:
    params = parameters_of(neighbour)
    for key, away in list(_away.items()):
        optimizer = away.optimizer()
        if optimizer is None or id(optimizer.state) != key:
            del _away[key]
        elif not set(map(id, optimizer.state)).isdisjoint(map(id, params)):
            if any(
                getattr(layer, "state", None) is optimizer.state for layer in nested_in(neighbour)
            ):
                continue
            shared = [param for param in params if _anchor(optimizer, param) is not None]
            with Neutral(params.copy):
                copies = list(map(checkpoint.new_buffer, shared))
                copy_all(list(map(local, copies)), list(map(local, shared)))
            away.found[id(neighbour)] = dict(zip(shared, copies, strict=True))


@eager
def _carry_over(neighbour: Optimizer) -> None:
    for away in list(_away.values()):
        found, optimizer = away.found.pop(id(neighbour), None), away.optimizer()
        if not found or optimizer is None:
            continue
        # A neighbour that wraps this one must not count the same move again.
        anchors = {p: anchor for p in found if (anchor := _anchor(optimizer, p)) is not None}
        rows = [
            (target, found[param], param)
            for targets in (anchors, *away.found.values())
            for param, target in targets.items()
            if param in found
        ]
        with Neutral(found.keys):
            columns = [[local(row[index]) for row in rows] for index in range(3)]
            for _, (target, old, new) in in_blocks(*columns):
                target.add(new.each.sub(new.widened(), old), 1.0)


def _anchor(optimizer: Optimizer, param: Tensor) -> Tensor | None:
    entry = optimizer.state.get(param, {})
    anchor: Tensor | None = entry.get(ANCHOR) if entry.get("saved") else None
    return anchor if anchor is not None and anchor.shape == param.shape else None
