"""The optimistic scheme: with the plain direction, with Adam's, and in the entropic geometry."""

from typing import Any

from torch import Tensor

from .._engine.blocks import Block
from .._engine.directions import Adam, Direction
from .._engine.geometry import Entropic, Euclidean, Proximal, geometry_of
from .._engine.scheme import Scheme
from .._engine.types import Group, Params, Prox, Scalar
from ..prox import EntropicSimplex


def add_optimistic_step(block: Block, d: Direction, lr: Scalar, optimism: float) -> None:
    """z −= η[(1 + ω)·d − ω·d_prev], with d_prev = d on the first step."""
    z, previous = block.point, block.state["previous"]
    omega = optimism if block.saved else 0.0
    if omega:
        z.add(previous, lr * omega)
    d.copy_to(previous)
    z.add(previous, -lr * (1 + omega))


def _unconstrained(block: Block, d: Direction, geometry: Euclidean) -> None:
    add_optimistic_step(block, d, block.lr, float(block.group["optimism"]))


def _constrained(block: Block, d: Direction, geometry: Euclidean) -> None:
    """ẑ⁺ = M(ẑ, d, η), z⁺ = M(ẑ⁺, d, ωη), with ẑ kept in the geometry's mirror coordinates."""
    z, center = block.point, block.state[_BUFFER[type(geometry)]]
    lr, omega = block.lr, float(block.group["optimism"])
    d = d.reusable()
    if not block.saved:
        center.assign(z)
        geometry.to_mirror(center)
    if block.saved or not omega:
        d.add_to(center, -lr)
        geometry.settle(center, lr)
    z.assign(center)
    if omega:
        lead = lr * omega if block.saved else lr  # the first step is ẑ⁺ = z, z⁺ = M(z, d, η)
        d.add_to(z, -lead)
        geometry.settle(z, lead)
    geometry.from_mirror(z)


_BUFFER = {Euclidean: "previous", Proximal: "center", Entropic: "log_center"}


def _update(block: Block, d: Direction, geometry: Euclidean) -> None:
    (_unconstrained if geometry.prox is None else _constrained)(block, d, geometry)


class _OptimisticScheme(Scheme):
    def _buffer(self, group: Group) -> str:
        return _BUFFER[geometry_of(self._prox(group))]

    def _take_stage(self, stage: int, skip: bool) -> bool:
        if not skip:
            self._sweep(_update)
        return True

    def _follow_jump(self, param: Tensor, target: Tensor) -> None:
        # The next iterate is built from ẑ alone, which would undo a jump that left ẑ behind.
        entry = self.state.get(param, {})
        if "center" in entry:
            entry["center"].add_(target - param)
        elif "log_center" in entry:
            shift = (target.log() - param.to(target.dtype).log()).nan_to_num(0.0, 0.0, 0.0)
            entry["log_center"].add_(shift)


class OptimisticGDA(_OptimisticScheme):
    """Optimistic gradient descent-ascent: one gradient an iteration, corrected by the last one.

        no prox:    z⁺ = z − η[(1 + ω)·d − ω·d_prev]      first step: d_prev = d
        with prox:  ẑ⁺ = M(ẑ, d, η), z⁺ = M(ẑ⁺, d, ωη)    first step: ẑ⁺ = z, z⁺ = M(z, d, η)

    Args:
        optimism: ω. With 0 this is (projected) gradient descent-ascent from the first step on.
        params, lr, weight_decay, maximize, prox, check_finite: see `ExtraGradient`.

    Example:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> opt = OptimisticGDA([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.4)
        >>> for _ in range(200):
        ...     opt.zero_grad()
        ...     (x * y).sum().backward()
        ...     opt.step()
        >>> bool(x.abs() < 1e-6)
        True

    Popov (1980); Mokhtari, Ozdaglar and Pattathil (2020); Wei, Lee, Zhang and Luo (2021).
    """

    _method = "OptimisticGDA"

    def __init__(
        self,
        params: Params,
        lr: Scalar,
        *,
        optimism: float = 1.0,
        weight_decay: float = 0,
        maximize: bool = False,
        prox: Prox | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            optimism=optimism,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
        )


class OptimisticAdam(_OptimisticScheme):
    """`OptimisticGDA` along the direction of `torch.optim.Adam`.

    Args:
        optimism: see `OptimisticGDA`. With 0 this is Adam.
        The others: see `ExtraAdam`.

    Daskalakis, Ilyas, Syrgkanis and Zeng (2018).
    """

    _method = "OptimisticAdam"
    _direction = Adam()

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.3, 0.999),
        eps: float = 1e-8,
        *,
        optimism: float = 1.0,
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
            optimism=optimism,
            weight_decay=weight_decay,
            amsgrad=amsgrad,
            decoupled_weight_decay=decoupled_weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
        )


class OptimisticMWU(_OptimisticScheme):
    """Optimistic multiplicative weights, for parameters that are probability vectors.

        ẑ⁺ ∝ ẑ·exp(−ηF(z))        z⁺ ∝ ẑ⁺·exp(−ωηF(z))

    ẑ is kept as logarithms, so a weight that underflows can come back.

    Args:
        dim: the dimension along which the weights, all positive at the start, sum to 1.
        params, lr, optimism, maximize, check_finite: see `OptimisticGDA`.

    Wei, Lee, Zhang and Luo (2021).
    """

    _method = "OptimisticMWU"

    def __init__(
        self,
        params: Params,
        lr: Scalar,
        *,
        dim: int = -1,
        optimism: float = 1.0,
        maximize: bool = False,
        check_finite: bool = False,
    ) -> None:
        super().__init__(
            params, lr=lr, dim=dim, optimism=optimism, maximize=maximize, check_finite=check_finite
        )

    def _check_group(self, group: Group) -> None:
        if group.get("prox") is not None:
            raise ValueError(
                "OptimisticMWU takes no prox; to mix geometries, use OptimisticGDA with "
                "prox=EntropicSimplex() in the groups that are probability vectors"
            )

    def _prox(self, group: Group) -> Any:
        return EntropicSimplex(group["dim"])
