"""OGAProx: an optimistic ascent step in y, then a proximal step in x."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._engine import checkpoint
from .._engine.method import Method
from .._engine.scheme import Scheme
from .._engine.sweep import Sweep
from .._interop.sharding import local
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Direction
from .._kernels.geometry import Euclidean
from .._kernels.vector import copy_all
from .._types import CouplingProx, Entry, Group, Params, Prox, Scalar
from . import _user_hooks
from ._optimistic import add_optimistic_step

# Without a hook, the first stage keeps y and its state as it found them, so that its step can be
# undone if the second stage fails. The flag is None while there is nothing to undo.
_POINT_BEFORE, _PREVIOUS_BEFORE, _SAVED_BEFORE = "point_before", "previous_before", "saved_before"


def _ascend(
    factor: float, theta: float, block: ParameterBlock, d: Direction, geometry: Euclidean
) -> None:
    """y⁺ = prox(y + σ[(1 + θ)·q − θ·q_prev], σ)"""
    if _POINT_BEFORE in block.state:
        block.state[_POINT_BEFORE].assign(block.point)
        block.state[_PREVIOUS_BEFORE].assign(block.state["previous"])
    sigma = block.lr * factor
    geometry.to_mirror(block.point)
    add_optimistic_step(block, d, sigma, theta)
    geometry.apply_prox(block.point, sigma)
    geometry.from_mirror(block.point)


def _descend(factor: float, block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """x⁺ = prox(x − τ∇ₓΦ(x, y⁺), τ)"""
    geometry.move(block.point, d, block.lr / factor)


def _is_too_short(damping: float, factor: float, ys: list[Tensor]) -> bool:
    """Return True if the adaptive σ should shrink no further. `damping` is ν·σ.

    Rounding y hides an error of about eps / (ν·σ) of its size, which the growing τ passes on to x.
    Constant steps are safe too. A σ that was short from the start may still shrink tenfold.
    """
    return factor <= 0.1 and damping**3 <= max(torch.finfo(y.dtype).eps for y in ys)


def _tau(group: Group) -> float | None:
    return None if group["maximize"] else float(group["lr"]) / float(group["step_factor"])


_WITH_HOOK = Method(
    "OGAProx",
    state_keys=lambda group: ("previous",) if group["maximize"] else (),
    normalizes=True,
    hook_step=_tau,
    coupled=lambda group: True,
    # The paper's weights grow as 1 / theta, which only its theory for fixed step sizes justifies.
    ergodic_decay=lambda group: 1.0 if group.get("normalize") else float(group["last_theta"]),
    group_state={"step_factor": 1.0, "next_theta": 1.0, "last_theta": 1.0},
    shared_options=("theta", "strong_concavity"),
    attributes=("_coupling_prox",),
)
_WITHOUT_HOOK = replace(
    _WITH_HOOK,
    state_keys=lambda g: ("previous", _POINT_BEFORE, _PREVIOUS_BEFORE) if g["maximize"] else (),
    alternates=True,
    hook_step=lambda group: None,
)


class OGAProx(Scheme):
    r"""Optimistic gradient ascent in y, and then a proximal step in x that answers it.

    It solves $\min_x \max_y \Phi(x, y) + f(x) - g(y)$. With $q = \nabla_y \Phi(x, y)$,

    $$y^+ = \operatorname{prox}_{\sigma g}(y + \sigma [(1 + \theta) q - \theta q_\text{prev}]),
    \qquad x^+ = \operatorname{prox}_{\tau f}(x - \tau \nabla_x \Phi(x, y^+))$$

    An iteration takes two calls of `step()`, or one of `step(closure)`. The first call moves y, and
    the second x. Each uses one player's gradient, so you may skip the other's: it is the turn of y
    when `optimizer.stage` is 0.

    If $\Phi$ has kinks in x, or you know its prox, pass that as `coupling_prox`. One call of
    `step()` then moves y and takes the exact step $x^+ = \operatorname{prox}_{\tau \Phi(\cdot,
    y^+)}(x)$, and x needs no gradient.

    Args:
        params: parameter groups. Those with `maximize=True` are y, and the others are x.
        lr: $\sigma$ in the groups of y, and $\tau$ in those of x. `stepsizes.ogaprox` gives safe
            values.
        coupling_prox: `(xs, ys, tau) -> new xs` on lists of tensors: the $u$ that minimises
            $\Phi(u, y) + f(u) + \|u - x\|^2 / 2\tau$. `prox.inexact` and `prox.linearized` build
            one. The groups of x then share one `lr`, and take no `prox`.
        theta: $\theta$. The theorems need 1 unless the problem is strongly convex-concave. Lower it
            to 0.5 for noisy gradients.
        strong_concavity: the modulus $\nu$ of strong convexity of $g$. If it is positive, each step
            sets $\theta = 1 / \sqrt{1 + \nu \sigma}$ with the least $\sigma$, then divides $\tau$
            and multiplies $\sigma$ by $\theta$. That factor is stored apart from `lr`. To keep
            rounding errors from growing, the steps stay constant once $\sigma$ has shrunk tenfold
            and $\nu \sigma$ is under 0.005 in float32, or 6e-6 in float64.
        normalize: whether to give each tensor the step size `lr` / (the root mean square of its
            gradients, at its peak so far). Set it for networks: a rate near 1e-3 then works as it
            does for Adam. With `coupling_prox` it concerns y alone.
        prox: the proximal operator of $g$, for the groups of y. That of $f$ goes into the groups of
            x, as their `"prox"`.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = OGAProx(players, lr=0.5)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Boţ, Csetnek and Sedlmayer (2023), [An Accelerated Minimax Algorithm for Convex-Concave
        Saddle Point Problems with Nonsmooth Coupling Function](https://arxiv.org/abs/2104.06206).

        Hamedani and Aybat (2021), A Primal-Dual Algorithm with Line Search for General
        Convex-Concave Saddle Point Problems.
    """

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        coupling_prox: CouplingProx | None = None,
        theta: float = 1.0,
        strong_concavity: float = 0.0,
        normalize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
    ) -> None:
        if coupling_prox is not None:
            checks.function("coupling_prox", coupling_prox)
        self._coupling_prox = coupling_prox
        super().__init__(
            params,
            lr=lr,
            theta=theta,
            strong_concavity=strong_concavity,
            normalize=normalize,
            maximize=False,
            prox=prox,
            check_finite=check_finite,
        )
        self._players()

    @property
    def _method(self) -> Method:  # type: ignore[override]
        return _WITHOUT_HOOK if self._coupling_prox is None else _WITH_HOOK

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        x_groups, y_groups = self._players()
        shared = self.param_groups[0]
        nu, factor = shared["strong_concavity"], shared["step_factor"]
        theta = shared["next_theta"] if nu else float(shared["theta"])
        if self._coupling_prox is not None:
            if sweep.skipped or all(y.grad is None for y in _tensors(y_groups)):
                return True
            self._move_with_hook(self._coupling_prox, sweep, factor, theta)
        elif stage == 0:
            self._warn_of_the_wrong_turn(stage, sweep)
            self._move_y(sweep, factor, theta)
            return False
        elif sweep.skipped:
            self._return_to_iterate()
            return True
        else:
            self._warn_of_the_wrong_turn(stage, sweep)
            sweep.apply(partial(_descend, factor), x_groups)
            for _, entry in self._moved():
                entry[_SAVED_BEFORE] = None

        self._record(last_theta=theta)
        if nu:
            sigma = factor * min(float(group["lr"]) for group in y_groups)
            is_short = _is_too_short(nu * sigma, factor, _tensors(y_groups))
            theta = 1.0 if is_short else 1 / math.sqrt(1 + nu * sigma)
            self._record(next_theta=theta, step_factor=factor * theta)
        return True

    def _players(self) -> tuple[list[Group], list[Group]]:
        groups = [group for group in self.param_groups if group["params"]]
        x_groups = [group for group in groups if not group["maximize"]]
        y_groups = [group for group in groups if group["maximize"]]
        if not x_groups or not y_groups:
            raise ValueError(
                'OGAProx needs both players: pass params=[{"params": [x]}, '
                '{"params": [y], "maximize": True}]'
            )
        return x_groups, y_groups

    # With a hook: one stage.

    def _move_with_hook(
        self, hook: CouplingProx, sweep: Sweep, factor: float, theta: float
    ) -> None:
        x_groups, y_groups = self._players()
        xs, ys = _tensors(x_groups), _tensors(y_groups)
        tau = _user_hooks.common_lr(x_groups, "the minimising groups of OGAProx") / factor
        with sweep.rollback.guard(ys, self.state):
            sweep.apply(partial(_ascend, factor, theta), y_groups, guarded=True)
            fixed = _user_hooks.copies(ys)
            _user_hooks.replace(xs, lambda old: hook(old, fixed, tau), "coupling_prox")
        for group in x_groups:
            for x in group["params"]:
                self._allocate(group, x)

    def _constrain(self, points: dict[Tensor, Tensor], step: float) -> None:
        if (hook := self._coupling_prox) is not None:
            xs, ys = map(_tensors, self._players())
            fixed = _user_hooks.copies([points[y].to(y.dtype) for y in ys])
            _user_hooks.constrain(points, xs, lambda old: hook(old, fixed, step), "coupling_prox")

    # Without a hook: two stages.

    def _move_y(self, sweep: Sweep, factor: float, theta: float) -> None:
        players = [active for active in sweep.groups if active.group["maximize"]]
        saved = [bool(flag) for active in players for flag in active.operands.saved]
        sweep.apply(partial(_ascend, factor, theta), [active.group for active in players])
        entries = (entry for active in players for entry in active.entries)
        for entry, flag in zip(entries, saved, strict=True):
            entry[_SAVED_BEFORE] = flag

    def _moved(self) -> list[tuple[Tensor, Entry]]:
        """Return the tensors of y that the first stage of this iteration has moved."""
        return [(y, e) for y, e in self.state.items() if e.get(_SAVED_BEFORE) is not None]

    def _return_to_iterate(self) -> None:
        moved = self._moved()
        # A parameter that was resized is left out here, and refused at its next stage.
        ys = [y for y, entry in moved if entry[_POINT_BEFORE].shape == y.shape]
        copy_all([local(y) for y in ys], [local(self.state[y][_POINT_BEFORE]) for y in ys])
        torch.autograd.graph.increment_version(ys)
        copy_all(*([local(e[key]) for _, e in moved] for key in ("previous", _PREVIOUS_BEFORE)))
        for _, entry in moved:
            entry["saved"], entry[_SAVED_BEFORE] = entry[_SAVED_BEFORE], None

    def _warn_of_the_wrong_turn(self, stage: int, sweep: Sweep) -> None:
        if sweep.groups and not any(self._method.moves_at(a.group, stage) for a in sweep.groups):
            own, other = ("minimising", "maximising") if stage else ("maximising", "minimising")
            sweep.warn_once(
                "turns",
                f"this step() of OGAProx moved nothing: it was the turn of the {own} groups, and "
                f"only the {other} ones had gradients. The calls alternate, starting with the "
                "maximising groups; compute their gradients when optimizer.stage is 0, and the "
                "others' when it is 1",
            )

    # Groups and state.

    def add_param_group(self, param_group: Group) -> None:
        """Add more parameters to a player, at any stage."""
        is_x = isinstance(param_group, dict) and not param_group.get("maximize")
        if is_x and self._coupling_prox is None and "prox" not in param_group:
            param_group["prox"] = None
            if self.defaults["prox"] is not None:
                warnings.warn(
                    "the argument prox of OGAProx applies to the maximising groups alone; give "
                    'each minimising group a "prox" of its own, or "prox": None',
                    RuntimeWarning,
                    stacklevel=4,
                )
        super().add_param_group(param_group)

    def _check_group(self, group: Group) -> None:
        if group["strong_concavity"] and group["theta"] != 1:
            raise ValueError(
                "strong_concavity chooses theta by itself; pass one of the two, not both"
            )
        if group["strong_concavity"] and group.get("normalize"):
            raise ValueError(
                "strong_concavity and normalize both choose the step sizes; pass one of the two"
            )
        if group["maximize"]:
            return
        if self._coupling_prox is None:
            if group.get("momentum"):
                raise ValueError("a minimising group of OGAProx takes no momentum; leave it out")
            return
        if group["prox"] not in (None, self.defaults["prox"]) or group.get("weight_decay"):
            raise ValueError(
                "a minimising group of OGAProx takes no prox or weight_decay; "
                "put its constraints and penalties into coupling_prox"
            )
        group["prox"] = None

    def _allocate(self, group: Group, param: Tensor) -> None:
        super()._allocate(group, param)
        if self._coupling_prox is None and group["maximize"]:
            self.state[param].setdefault(_SAVED_BEFORE, None)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        if saved.get(_SAVED_BEFORE) is not None:
            checkpoint.check_keys(saved, [_POINT_BEFORE, _PREVIOUS_BEFORE], name)
        return super()._restored_entry(saved, group, param, name)

    def _replace_state(self, groups: list[Group], new_state: dict[Tensor, Entry]) -> None:
        if groups[0]["stage"] and self._coupling_prox is not None:
            raise ValueError(
                "state_dict was saved between the two stages of an OGAProx without coupling_prox; "
                "build this one without it too, or save when optimizer.stage is 0"
            )
        super()._replace_state(groups, new_state)


def _tensors(groups: list[Group]) -> list[Tensor]:
    return [param for group in groups for param in group["params"]]
