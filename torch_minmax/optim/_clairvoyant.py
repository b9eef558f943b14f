"""Clairvoyant extra-gradient: the proximal point step by fixed-point iteration."""

import warnings

import torch
from torch.nn.parameter import is_lazy

from .._engine.method import ANCHOR, Method
from .._engine.parameters import parameters_of
from .._engine.scheme import Scheme, iterate_of
from .._engine.sweep import Sweep
from .._interop.sharding import norm
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Direction
from .._kernels.geometry import Euclidean
from .._types import Params, Prox, Scalar


def _inner_step(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """wₘ = M(z, F(wₘ₋₁), η)"""
    geometry.move(block.point, d, block.lr, iterate_of(block))


class ClairvoyantEG(Scheme):
    """Approaches the implicit step z⁺ = M(z, F(z⁺), η) by repeating it, a contraction if ηL < 1.

        w₀ = z        wₘ = M(z, F(wₘ₋₁), η) for m = 1..inner_steps        z⁺ = the last w

    One inner step is gradient descent-ascent and two are extra-gradient. The field must be the same
    function throughout an iteration: see `torch_minmax.repeatable`.

    Args:
        inner_steps: the gradients of one iteration, or with `tol` their greatest number.
        tol: end the iteration once ‖wₘ − wₘ₋₁‖ ≤ tol·‖w₁ − w₀‖ over all parameters, and warn if
            these distances grow. This copies the parameters and syncs with the host at each stage.
        params, lr, weight_decay, maximize, prox, check_finite: see `ExtraGradient`.

    Cevher, Piliouras, Sim and Skoulakis (2023).
    """

    _method = Method(
        "ClairvoyantEG",
        memory=(ANCHOR,),
        stages=lambda group: int(group["inner_steps"]),
        coupled=lambda group: group["tol"] is not None,
        progress={"first_distance": 0.0, "last_distance": 0.0},
        uniform=("inner_steps", "tol"),
    )

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        inner_steps: int = 10,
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
            tol=tol,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
        )

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        tol = None if sweep.skipped else self.param_groups[0]["tol"]
        before = [] if tol is None else [param.clone() for param in self._made()]
        sweep.apply(_inner_step)
        settled = tol is not None and self._has_settled(stage, before, tol)
        return settled or stage + 1 >= self.param_groups[0]["inner_steps"]

    def _made(self) -> list[torch.Tensor]:
        return [param for param in parameters_of(self) if not is_lazy(param)]

    def _has_settled(self, stage: int, before: list[torch.Tensor], tol: float) -> bool:
        params, progress = self._made(), self.param_groups[0]
        distance = norm(old.sub_(new) for old, new in zip(before, params, strict=True))
        first = progress["first_distance"] if stage else distance
        if stage and not distance <= progress["last_distance"]:
            rounding = 8 * max(torch.finfo(param.dtype).eps for param in params) * norm(params)
            if not distance <= rounding:
                warnings.warn(
                    "ClairvoyantEG's inner steps are growing: lr is too large for a contraction "
                    "(keep it under 1/L), or the closure is random (see torch_minmax.repeatable)",
                    RuntimeWarning,
                    stacklevel=2,
                )
        self._record(first_distance=first, last_distance=distance)
        return bool(distance <= tol * first)
