"""The extra-gradient scheme, with the plain and the Adam direction."""

from dataclasses import replace

from .._engine import anchor_sync
from .._engine.method import ANCHOR, Method
from .._engine.scheme import Scheme, iterate_of
from .._interop.scaler import Unscaled
from .._interop.torch_calls import eager
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Adam, Direction
from .._kernels.geometry import Euclidean
from .._types import Params, Prox, Scalar


def _look_ahead(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """w = M(z, d(F(z)), η)"""
    iterate_of(block)
    geometry.move(block.point, d, block.lr)


def _update(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """z⁺ = M(z, d(F(w)), update_scale·η)"""
    geometry.move(block.point, d, block.number("update_scale") * block.lr, iterate_of(block))


_PLAIN = Method(
    "ExtraGradient", (_look_ahead, _update), (ANCHOR,), traceable=True, averages_midpoints=True
)


class _ExtraScheme(Scheme):
    @eager
    def extrapolation(self) -> None:
        """Take the first stage from `.grad`.

        Called again before `step()`, it moves further and keeps the first saved point. Under a
        `GradScaler`, call `scaler.step(optimizer)` for both stages instead.
        """
        if self._inside_zero:
            raise RuntimeError("under ZeroRedundancyOptimizer, call its step() for both stages")
        self._check_call()
        with anchor_sync.external_update(self), self._neutral():
            self._advance(0, Unscaled())


class ExtraGradient(_ExtraScheme):
    """Extra-gradient: step from z along the gradient taken at a look-ahead point.

        w = M(z, d(F(z)), η)        z⁺ = M(z, d(F(w)), update_scale·η)

    Args:
        params: tensors, or parameter groups, one for each player.
        lr: the step size η.
        update_scale: the second step's length relative to the first's.
        momentum: heavy-ball momentum as in `torch.optim.SGD`, updated at both stages.
        weight_decay: adds weight_decay·z to the field F, for either kind of player.
        maximize: whether the group ascends.
        prox: a callable `(point, step) -> point` that follows each step.
        check_finite: refuse a gradient that holds inf or NaN, at the price of a host sync.
        fused: run each stage as one compiled pass over memory. The first steps pause to compile.
        capturable: make the step one that a CUDA graph can replay; for one-stage methods only.
        foreach, differentiable: for torch's calls. The first has no effect; the second is refused.

    Example:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> opt = ExtraGradient([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.5)
        >>> for _ in range(400):  # two calls of step() make one iteration
        ...     opt.zero_grad()
        ...     (x * y).sum().backward()
        ...     opt.step()
        >>> bool(x.abs() < 1e-6)
        True

    Korpelevich (1976); Mokhtari, Ozdaglar and Pattathil (2020).
    """

    _method = _PLAIN

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        momentum: float = 0,
        *,
        update_scale: float = 1.0,
        weight_decay: float = 0,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            update_scale=update_scale,
            momentum=momentum,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )


class ExtraAdam(_ExtraScheme):
    """`ExtraGradient` along the direction of `torch.optim.Adam`.

    One set of moments, and their counter, advances at both stages. It takes Adam's arguments
    in their positions, and loads the `state_dict` of `Adam` and `AdamW`.

    Args:
        betas, eps, amsgrad: as in `torch.optim.Adam`.
        decoupled_weight_decay: add weight_decay·z to the direction instead of the field, as AdamW.
        The others: see `ExtraGradient`.

    Gidel, Berard, Vignoud, Vincent and Lacoste-Julien (2019).
    """

    _method = replace(_PLAIN, name="ExtraAdam", direction=Adam())

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.6, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        update_scale: float = 1.0,
        decoupled_weight_decay: bool = False,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            betas=betas,
            eps=eps,
            update_scale=update_scale,
            weight_decay=weight_decay,
            amsgrad=amsgrad,
            decoupled_weight_decay=decoupled_weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )
