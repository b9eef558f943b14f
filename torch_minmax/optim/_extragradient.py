"""The extra-gradient scheme, with the plain and the Adam direction."""

from .._engine.blocks import Block
from .._engine.directions import Adam, Direction
from .._engine.frameworks import eager
from .._engine.geometry import Euclidean
from .._engine.scheme import AnchoredScheme
from .._engine.types import Params, Prox, Scalar


def _look_ahead(block: Block, d: Direction, geometry: Euclidean) -> None:
    if not block.saved:
        block.state["anchor"].assign(block.point)
    geometry.move(block.point, d, block.lr)


class _ExtraScheme(AnchoredScheme):
    _averages_midpoints = True

    def _stages(self) -> int:
        return 2

    def _take_stage(self, stage: int, skip: bool) -> bool:
        if stage == 0:  # w = M(z, d(F(z)), η)
            if not skip:
                self._sweep(_look_ahead)
            return False
        self._step_from_anchor(skip, scaled_by="update_scale")  # z⁺ = M(z, d(F(w)), scale·η)
        self._drop_anchor()
        return True

    @eager
    def extrapolation(self) -> None:
        """Take the first stage from `.grad`.

        Called again before `step()`, it moves further and keeps the first saved point. Under a
        `GradScaler`, call `scaler.step(optimizer)` for both stages instead.
        """
        if self._inside_zero:
            raise RuntimeError("under ZeroRedundancyOptimizer, call its step() for both stages")
        self._advance(0, overflow=False)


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

    _method = "ExtraGradient"

    def __init__(
        self,
        params: Params,
        lr: Scalar,
        *,
        update_scale: float = 1.0,
        momentum: float = 0,
        weight_decay: float = 0,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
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
        )


class ExtraAdam(_ExtraScheme):
    """`ExtraGradient` along the direction of `torch.optim.Adam`.

    One set of moments, and their counter, advances at both stages.

    Args:
        betas, eps, amsgrad: as in `torch.optim.Adam`.
        decoupled_weight_decay: add weight_decay·z to the direction instead of the field.
        params, lr, update_scale, weight_decay, maximize, prox, check_finite: see `ExtraGradient`.

    Gidel, Berard, Vignoud, Vincent and Lacoste-Julien (2019).
    """

    _method = "ExtraAdam"
    _direction = Adam()

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.6, 0.9),
        eps: float = 1e-8,
        *,
        update_scale: float = 1.0,
        weight_decay: float = 0,
        amsgrad: bool = False,
        decoupled_weight_decay: bool = False,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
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
        )
