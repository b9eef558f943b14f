"""OGAProx: an optimistic ascent step in y, then a proximal step in x."""

import math

from torch import Tensor

from .. import _checks as checks
from .._engine.method import Method
from .._engine.scheme import Scheme
from .._engine.sweep import Sweep
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Direction
from .._kernels.geometry import Euclidean
from .._types import CouplingProx, Group, Params, Prox, Scalar
from . import _user_hooks
from ._optimistic import add_optimistic_step


class OGAProx(Scheme):
    r"""Optimistic gradient ascent in y with a proximal step in x, for objectives with kinks in x.

    It solves $\min_x \max_y \Phi(x, y) - g(y)$, and needs only the gradient $q = \nabla_y \Phi$:

    $$y^+ = \operatorname{prox}_{\sigma g}(y + \sigma [(1 + \theta) q - \theta q_\text{prev}]),
    \qquad x^+ = \operatorname{prox}_{\tau \Phi(\cdot, y^+)}(x)$$

    Args:
        params: parameter groups. Those with `maximize=True` are y, and the others are x.
        lr: $\sigma$ in the groups of y, and $\tau$ in those of x, which must share it.
            `stepsizes.ogaprox` gives safe values.
        coupling_prox: `(xs, ys, tau) -> new xs` on lists of tensors: the $u$ that minimises
            $\Phi(u, y) + \|u - x\|^2 / 2\tau$. `prox.linearized` and `prox.inexact` build one.
        theta: $\theta$, which is 1 unless the problem is strongly convex-concave.
        strong_concavity: the modulus $\nu$ of strong convexity of $g$. If it is positive, each step
            sets $\theta = 1 / \sqrt{1 + \nu \sigma}$ with the least $\sigma$, then divides $\tau$
            and multiplies $\sigma$ by $\theta$. That factor is stored apart from `lr`.
        prox: the proximal operator of $g$. Constraints on x belong in `coupling_prox`.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> def coupling_prox(xs, ys, tau):  # of Φ(x, y) = xy
        ...     return [xs[0] - tau * ys[0]]
        >>> optimizer = OGAProx(players, lr=0.5, coupling_prox=coupling_prox)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3)
        True

    References:
        Boţ, Csetnek and Sedlmayer (2023), [An Accelerated Minimax Algorithm for Convex-Concave
        Saddle Point Problems with Nonsmooth Coupling Function](https://arxiv.org/abs/2104.06206).
    """

    _method = Method(
        "OGAProx",
        state_keys=lambda group: ("previous",) if group["maximize"] else (),
        coupled=lambda group: True,
        ergodic_decay=lambda group: float(group["last_theta"]),
        group_state={"step_factor": 1.0, "next_theta": 1.0, "last_theta": 1.0},
        shared_options=("theta", "strong_concavity"),
        attributes=("_coupling_prox",),
    )

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        coupling_prox: CouplingProx,
        theta: float = 1.0,
        strong_concavity: float = 0.0,
        prox: Prox | None = None,
        check_finite: bool = False,
    ) -> None:
        checks.function("coupling_prox", coupling_prox)
        self._coupling_prox = coupling_prox
        super().__init__(
            params,
            lr=lr,
            theta=theta,
            strong_concavity=strong_concavity,
            maximize=False,
            prox=prox,
            check_finite=check_finite,
        )
        self._players()

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        x_groups, y_groups = self._players()
        xs, ys = ([p for g in groups for p in g["params"]] for groups in (x_groups, y_groups))
        if sweep.skipped or all(y.grad is None for y in ys):
            return True
        shared = self.param_groups[0]
        nu, factor = shared["strong_concavity"], shared["step_factor"]
        theta = shared["next_theta"] if nu else float(shared["theta"])
        tau = _user_hooks.common_lr(x_groups, "the minimising groups of OGAProx") / factor

        def ascend(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
            sigma = block.lr * factor
            geometry.to_mirror(block.point)
            add_optimistic_step(block, d, sigma, theta)
            geometry.apply_prox(block.point, sigma)
            geometry.from_mirror(block.point)

        with self._workspace.rollback.guard(ys, self.state):
            sweep.apply(ascend, y_groups, guarded=True)
            fixed = _user_hooks.copies(ys)
            _user_hooks.replace(
                xs, lambda old: self._coupling_prox(old, fixed, tau), "coupling_prox"
            )
        for group in x_groups:
            for x in group["params"]:
                self._allocate(group, x)

        self._record(last_theta=theta)
        if nu:
            sigma = factor * min(float(group["lr"]) for group in y_groups)
            theta = 1 / math.sqrt(1 + nu * sigma)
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

    def _check_group(self, group: Group) -> None:
        if group["strong_concavity"] and group["theta"] != 1:
            raise ValueError(
                "strong_concavity chooses theta by itself; pass one of the two, not both"
            )
        if group["maximize"]:
            return
        if group["prox"] not in (None, self.defaults["prox"]) or group.get("weight_decay"):
            raise ValueError(
                "a minimising group of OGAProx takes no prox or weight_decay; "
                "put its constraints and penalties into coupling_prox"
            )
        group["prox"] = None

    def _constrain(self, points: dict[Tensor, Tensor], step: float) -> None:
        xs, ys = ([p for g in groups for p in g["params"]] for groups in self._players())
        fixed = _user_hooks.copies([points[y].to(y.dtype) for y in ys])
        _user_hooks.constrain(
            points, xs, lambda old: self._coupling_prox(old, fixed, step), "coupling_prox"
        )
