"""Clairvoyant extra-gradient: the proximal point step by fixed-point iteration."""

import warnings

import torch

from .._engine.scheme import AnchoredScheme
from .._engine.sharding import norm
from .._engine.types import Params, Prox, Scalar


class ClairvoyantEG(AnchoredScheme):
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

    _method = "ClairvoyantEG"
    _progress = {"first_distance": 0.0, "last_distance": 0.0}
    _uniform = ("inner_steps", "tol")

    def __init__(
        self,
        params: Params,
        lr: Scalar,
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

    def _stages(self) -> int:
        return int(self.param_groups[0]["inner_steps"])

    def _couples_parameters(self) -> bool:
        return self.param_groups[0]["tol"] is not None

    def _take_stage(self, stage: int, skip: bool) -> bool:
        tol = None if skip else self.param_groups[0]["tol"]
        before = [] if tol is None else [param.clone() for param in self._parameters()]
        self._step_from_anchor(skip)  # wₘ = M(z, F(wₘ₋₁), η)
        settled = tol is not None and self._has_settled(stage, before, tol)
        if settled or stage + 1 >= self._stages():
            self._drop_anchor()
            return True
        return False

    def _has_settled(self, stage: int, before: list[torch.Tensor], tol: float) -> bool:
        params, progress = self._parameters(), self.param_groups[0]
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
