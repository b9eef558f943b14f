"""The optimistic scheme: with the plain direction, with Adam's, and in the entropic geometry."""

import functools
from dataclasses import replace

from .._engine.method import Method
from .._engine.scheme import Scheme
from .._kernels.blocks import ParameterBlock
from .._kernels.directions import Adam, Direction
from .._kernels.geometry import Entropic, Euclidean, geometry_of
from .._kernels.vector import either, may_be_nonzero
from .._types import Group, Params, Prox, Scalar
from ..prox import EntropicSimplex


def add_optimistic_step(block: ParameterBlock, d: Direction, lr: Scalar, optimism: Scalar) -> None:
    """Subtract η[(1 + ω)·d − ω·d_prev] from the point, with d_prev = d on the first step."""
    z, previous = block.point, block.state["previous"]
    omega = optimism * block.saved
    if may_be_nonzero(omega):
        z.add(previous, lr * omega)
    d.copy_to(previous)
    z.add(previous, -lr * (1 + omega))


def _constrained(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    """ẑ⁺ = M(ẑ, d, η), z⁺ = M(ẑ⁺, d, ωη). The first step is ẑ⁺ = z, z⁺ = M(z, d, η)."""
    z, d, omega = block.point, d.reusable(), block.number("optimism")
    center = geometry.center(block)
    if block.saved is True:
        geometry.mirror_step(center, d, block.lr)
        if may_be_nonzero(omega):
            geometry.mirror_step(z, d, block.lr * omega, center)
        else:
            z.assign(center)
        geometry.from_mirror(z)
        return
    # This is the first step, or `saved` is a tensor and one sequence of kernels serves all steps.
    z.assign(center)
    geometry.mirror_step(z, d, block.lr)
    center.assign(z, when=either(block.saved, omega == 0))
    if may_be_nonzero(lead := omega * block.saved):
        geometry.mirror_step(z, d, block.lr * lead)
    geometry.from_mirror(z)


def _update(block: ParameterBlock, d: Direction, geometry: Euclidean) -> None:
    if geometry.prox is None:
        add_optimistic_step(block, d, block.lr, block.number("optimism"))
    else:
        _constrained(block, d, geometry)


def _state_keys(group: Group) -> tuple[str, ...]:
    prox = group.get("prox")
    return ("previous",) if prox is None else geometry_of(prox).center_buffers


_entropic = functools.cache(EntropicSimplex)
_PLAIN = Method("OptimisticGDA", (_update,), _state_keys, traceable=True, additive=True)


class OptimisticGDA(Scheme):
    """Optimistic gradient descent-ascent: one gradient an iteration, corrected by the last one.

        no prox:    z⁺ = z − η[(1 + ω)·d − ω·d_prev]      first step: d_prev = d
        with prox:  ẑ⁺ = M(ẑ, d, η), z⁺ = M(ẑ⁺, d, ωη)    first step: ẑ⁺ = z, z⁺ = M(z, d, η)

    Args:
        optimism: ω. With 0 this is (projected) gradient descent-ascent from the first step on.
        The others: see `ExtraGradient`.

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

    _method = _PLAIN

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        optimism: float = 1.0,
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
            optimism=optimism,
            weight_decay=weight_decay,
            maximize=maximize,
            prox=prox,
            check_finite=check_finite,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )


class OptimisticAdam(Scheme):
    """`OptimisticGDA` along the direction of `torch.optim.Adam`.

    Args:
        optimism: see `OptimisticGDA`. With 0 this is Adam.
        The others: see `ExtraAdam`.

    Daskalakis, Ilyas, Syrgkanis and Zeng (2018).
    """

    _method = replace(_PLAIN, name="OptimisticAdam", direction=Adam())

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        betas: tuple[float, float] = (0.3, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        optimism: float = 1.0,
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
            optimism=optimism,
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


class OptimisticMWU(Scheme):
    """Optimistic multiplicative weights, for parameters that are probability vectors.

        ẑ⁺ ∝ ẑ·exp(−ηF(z))        z⁺ ∝ ẑ⁺·exp(−ωηF(z))

    ẑ is kept as logarithms, so a weight that underflows can come back.

    Args:
        dim: the dimension along which the weights, all positive at the start, sum to 1.
        The others: see `OptimisticGDA`.

    Wei, Lee, Zhang and Luo (2021).
    """

    _method = replace(
        _PLAIN,
        name="OptimisticMWU",
        state_keys=Entropic.center_buffers,
        prox=lambda group: _entropic(group["dim"]),
    )

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        dim: int = -1,
        optimism: float = 1.0,
        maximize: bool = False,
        check_finite: bool = False,
        capturable: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            dim=dim,
            optimism=optimism,
            maximize=maximize,
            check_finite=check_finite,
            capturable=capturable,
        )

    def _check_group(self, group: Group) -> None:
        if group.get("prox") is not None:
            raise ValueError(
                "OptimisticMWU takes no prox; to mix geometries, use OptimisticGDA with "
                "prox=EntropicSimplex() in the groups that are probability vectors"
            )
        super()._check_group(group)
