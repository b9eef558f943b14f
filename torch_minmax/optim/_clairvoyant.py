"""The clairvoyant methods: the proximal point step, solved with gradients alone."""

from collections.abc import Mapping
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
    """Takes the implicit step z⁺ = M(z, F(z⁺), η), as nearly as `inner_steps` gradients allow.

    With `history=0` it repeats the equation, which is a contraction if ηL < 1:

        w₀ = z        wₘ = M(z, F(wₘ₋₁), η) for m = 1..inner_steps        z⁺ = the last w

    One inner step is gradient descent-ascent and two are extra-gradient. The field must be the same
    function throughout an iteration: see `torch_minmax.repeatable`.

    Args:
        inner_steps: the gradients of one iteration, or with `tol` their greatest number.
        history: if above 0, the inner loop is Anderson's, over that many earlier inner steps (None
            for all), and `lr` may lie far above 1/L. Each costs two copies of the parameters.
        tol: end the iteration once the equation's error is this share of its first one, and in the
            plain loop warn if it grows. It waits for the device at each stage, as `history` does.
        params, lr, weight_decay, maximize, prox, check_finite: see `ExtraGradient`.

    Cevher, Piliouras, Sim and Skoulakis (2023).
    """

    _method = Method(
        "ClairvoyantEG",
        state_keys=lambda group: (ANCHOR, FIELD) if pairs_of(group) else (ANCHOR,),
        stages=_inner_steps,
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

    def _plain_stage(self, sweep: Sweep) -> None:
        sweep.apply(_inner_step)

    def _store_field(self, sweep: Sweep) -> None:
        sweep.apply(_keep_field, guarded=True)


class ClairvoyantAdam(Implicit):
    """The implicit step with Adam's scale for each coordinate, for stiff games without noise.

        v ← β·v + (1 − β)·F(z)²        P = η / (√v̂ + eps)        z⁺ = z − P·F(z⁺)

    P is fixed for the iteration, and the equation is solved as by `ClairvoyantEG` with `history`.

    Args:
        beta: the decay of v, for each iteration.
        inner_steps, history, tol: see `ClairvoyantEG`.
        params, lr, weight_decay, maximize, check_finite: see `ExtraGradient`.

    Example:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> opt = ClairvoyantAdam([{"params": [x]}, {"params": [y], "maximize": True}], lr=10)
        >>> for _ in range(150):
        ...     opt.zero_grad()
        ...     (x * y).sum().backward()
        ...     opt.step()
        >>> bool(x.abs() < 1e-6)
        True
    """

    _lasting_keys = (*Implicit._lasting_keys, _SQUARE, _BIAS_CORRECTION)
    _method = Method(
        "ClairvoyantAdam",
        state_keys=(ANCHOR, FIELD, _SQUARE),
        stages=_inner_steps,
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

    def _plain_stage(self, sweep: Sweep) -> None:
        self._store_field(sweep)
        flat = FlatParameters(sweep.groups)
        field = flat.buffer(FIELD)
        flat.write(flat.buffer(ANCHOR).addcmul_(self._steps(flat, field), field, value=-1))
