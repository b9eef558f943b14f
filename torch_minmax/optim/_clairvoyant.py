"""The clairvoyant methods: the proximal point step, solved with gradients alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._engine import checkpoint
from .._engine.method import ANCHOR, Method
from .._engine.scheme import iterate_of
from .._engine.sweep import Sweep
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Direction
from .._kernels.foreach import MULTI_TENSOR
from .._kernels.geometry import Euclidean
from .._kernels.secants import norm_on_device
from .._types import Entry, Group, Params, Prox, Scalar
from ..prox._entropic import EntropicSimplex
from ._flat import FlatParameters
from ._implicit import FIELD, Implicit, pairs_of

_GROUP_STATE = {"first_distance": 0.0, "last_distance": 0.0}
_SHARED_OPTIONS = ("inner_steps", "history", "tol")
_SQUARE = "exp_avg_sq"  # v
_BIAS_CORRECTION = "bias_correction"  # 1 − βᵗ
# √v̂ counts as at least this share of its root mean square over the group. The weights of a dead
# ReLU unit have v̂ ≈ 0, and a probe that revives the unit would otherwise move them by η·F/eps.
_LEAST_SCALE = 0.01


def _inner_steps(group: Group) -> int:
    return int(group["inner_steps"])


def _inner_step(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """wₘ = M(z, F(wₘ₋₁), η)"""
    geometry.move(block.point, d, block.lr, iterate_of(block))


def _keep_field(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    iterate_of(block)
    d.copy_to(block.state[FIELD])


def _keep_field_and_square(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    _keep_field(block, d, geometry)
    if not block.saved:
        beta, field, square = float(block.number("beta")), block.state[FIELD], block.state[_SQUARE]
        square.scale(beta)
        square.each.addcmul_(square, field, field, value=1 - beta)


class ClairvoyantEG(Implicit):
    r"""Takes the implicit (proximal point) step, which it solves for with several gradients.

    $$z^+ = z - \eta F(z^+)$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise. By
    default it repeats $w \leftarrow z - \eta F(w)$, which converges if $\eta$ is below $1/L$ for
    the Lipschitz constant $L$ of $F$. Two such inner steps are extra-gradient. With `history` it
    uses Anderson's method, and $\eta$ may be far above $1/L$, which pays on ill-conditioned games.

    The loss must be the same function throughout an iteration, so keep the batch, and see
    `repeatable`. Give one optimizer a group for each player. The parameters hold trial points until
    `optimizer.stage` is 0 again.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        inner_steps: the number of gradients in one iteration, or with `tol` the most.
        history: the number of earlier inner steps that Anderson's method uses, or None for all.
            Each costs two copies of the parameters. With 0 the plain repetition is used.
        tol: if given, an iteration ends once the equation's error is this share of its first one,
            and the plain repetition warns if the error grows. Like `history`, it waits for the
            device at each gradient.
        normalize: whether to give each tensor the step size `lr` / (the root mean square of its
            gradients, at its peak so far). Set it for networks: a rate near 1e-3 then works as it
            does for Adam. It cannot be combined with `history`.
        weight_decay: an L2 penalty that pulls the parameters toward zero, also if they maximise.
        maximize: whether to ascend. Set it in the group of the maximising player.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor after each move.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = ClairvoyantEG(players, lr=100, inner_steps=5, history=None)
        >>> for _ in range(50):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Cevher et al. (2023), [Min-Max Optimization Made Simple](https://arxiv.org/abs/2301.03931).

        Anderson (1965), Iterative Procedures for Nonlinear Integral Equations.
    """

    _method = Method(
        "ClairvoyantEG",
        state_keys=lambda group: (ANCHOR, FIELD) if pairs_of(group) else (ANCHOR,),
        stages=_inner_steps,
        anticipates_others=True,
        normalizes=True,
        coupled=lambda group: group["tol"] is not None or pairs_of(group) > 0,
        group_state=_GROUP_STATE,
        shared_options=_SHARED_OPTIONS,
    )

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        inner_steps: int = 10,
        history: int | None = 0,
        tol: float | None = None,
        normalize: bool = False,
        weight_decay: float = 0,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            inner_steps=inner_steps,
            history=history,
            tol=tol,
            normalize=normalize,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for settings in self.defaults, *self.param_groups:  # An older pickle lacks this option.
            settings.setdefault("history", 0)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if pairs_of(group) and isinstance(group["prox"], EntropicSimplex):
            raise ValueError("history needs a Euclidean prox; use prox.Simplex(), or history=0")
        if pairs_of(group) and group.get("normalize"):
            raise ValueError(
                "normalize cannot be combined with history; set history=0, or use ClairvoyantAdam"
            )

    def _plain_stage(self, sweep: Sweep) -> None:
        sweep.apply(_inner_step)

    def _store_field(self, sweep: Sweep) -> None:
        sweep.apply(_keep_field, guarded=True)


class ClairvoyantAdam(Implicit):
    r"""The implicit step with a step size for each coordinate, for stiff games without noise.

    $$v \leftarrow \beta v + (1 - \beta) F(z)^2, \qquad
    z^+ = z - \frac{\eta}{\sqrt{\hat v} + \epsilon} F(z^+)$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise.
    $\hat v$ is $v$ with Adam's bias correction. $\sqrt{\hat v}$ counts as at least a hundredth of
    its root mean square over the group, and no coordinate moves by more than $\eta / \sqrt{1 -
    \beta}$. Both keep the weights of dead ReLU units from taking huge steps. The equation is solved
    by Anderson's method.

    The loss must be the same function throughout an iteration, so keep the batch, and see
    `repeatable`. Give one optimizer a group for each player. The parameters hold trial points until
    `optimizer.stage` is 0 again.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        lr: the step size $\eta$, as a number or a tensor.
        beta: the decay $\beta$ of the squared gradient, for each iteration.
        eps: $\epsilon$, which is added to the denominator.
        inner_steps: the number of gradients in one iteration, or with `tol` the most.
        history: the number of earlier inner steps that Anderson's method uses, or None for all.
            Each costs two copies of the parameters.
        tol: if given, an iteration ends once the equation's error is this share of its first one.
        weight_decay: an L2 penalty that pulls the parameters toward zero, also if they maximise.
        maximize: whether to ascend. Set it in the group of the maximising player.
        check_finite: whether to raise `FloatingPointError`, and change nothing, if a gradient holds
            inf or NaN. The check waits for the device.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> players = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = ClairvoyantAdam(players, lr=10)
        >>> for _ in range(150):
        ...     optimizer.zero_grad()
        ...     (x * y).sum().backward()
        ...     optimizer.step()
        >>> bool(x.abs() < 1e-3 and y.abs() < 1e-3)
        True

    References:
        Cevher et al. (2023), [Min-Max Optimization Made Simple](https://arxiv.org/abs/2301.03931).

        Anderson (1965), Iterative Procedures for Nonlinear Integral Equations.
    """

    _method = Method(
        "ClairvoyantAdam",
        state_keys=(ANCHOR, FIELD, _SQUARE),
        stages=_inner_steps,
        anticipates_others=True,
        coupled=lambda group: True,
        group_state=_GROUP_STATE,
        shared_options=_SHARED_OPTIONS,
    )

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-2,
        beta: float = 0.99,
        eps: float = 1e-8,
        *,
        inner_steps: int = 15,
        history: int | None = None,
        tol: float | None = None,
        weight_decay: float = 0,
        maximize: bool = False,
        check_finite: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            beta=beta,
            eps=eps,
            inner_steps=inner_steps,
            history=history,
            tol=tol,
            weight_decay=weight_decay,
            maximize=maximize,
            check_finite=check_finite,
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if group.get("prox") is not None:
            raise ValueError("ClairvoyantAdam takes no prox; use ClairvoyantEG with history")

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        checkpoint.check_keys(saved, [_SQUARE, _BIAS_CORRECTION], name)
        return super()._restored_entry(saved, group, param, name)

    def _allocate(self, group: Group, param: Tensor) -> None:
        super()._allocate(group, param)
        self.state[param].setdefault(_BIAS_CORRECTION, 0.0)

    def _store_field(self, sweep: Sweep) -> None:
        new = [
            (a.group, p) for a in sweep.groups for p in a.params if not self._is_in_mid_iteration(p)
        ]
        sweep.apply(_keep_field_and_square)
        for group, param in new:
            entry = self.state[param]
            entry[_BIAS_CORRECTION] = 1 - float(group["beta"]) * (
                1 - entry.get(_BIAS_CORRECTION, 0.0)
            )

    def _lasting_keys(self) -> tuple[str, ...]:
        return (*super()._lasting_keys(), _SQUARE, _BIAS_CORRECTION)

    def _is_in_mid_iteration(self, param: Tensor) -> bool:
        return bool(self.state.get(param, {}).get("saved"))

    def _preconditioner(self, flat: FlatParameters, like: Tensor) -> Tensor:
        squares = [entry[_SQUARE] for entry in flat.entries]
        scales = flat.vector(
            MULTI_TENSOR.div(squares, [e[_BIAS_CORRECTION] for e in flat.entries])
        ).sqrt_()
        for part, active in zip(flat.by_group(scales), flat.groups, strict=True):
            floor = _LEAST_SCALE * norm_on_device(part) / max(len(part), 1) ** 0.5
            part.clamp_min_(floor.nan_to_num(0.0, 0.0).to(part.dtype)).add_(active.group["eps"])
        return scales.reciprocal_().nan_to_num_(torch.nan, 0.0)

    def _limit_move(self, flat: FlatParameters, point: Tensor, rates: Sequence[Scalar]) -> Tensor:
        """Keep each coordinate within η/√(1 − β), which is the longest explicit step."""
        parts = flat.by_group(point), flat.by_group(flat.buffer(ANCHOR))
        for part, origin, active, rate in zip(*parts, flat.groups, rates, strict=True):
            longest = rate / (1 - float(active.group["beta"])) ** 0.5
            part.clamp_(origin - longest, origin + longest)
        return point

    def _plain_stage(self, sweep: Sweep) -> None:
        self._store_field(sweep)
        flat = FlatParameters(sweep.groups)
        field = flat.buffer(FIELD)
        point = flat.buffer(ANCHOR).addcmul_(self._steps(flat, field), field, value=-1)
        flat.write(self._limit_move(flat, point, [active.group["lr"] for active in flat.groups]))
