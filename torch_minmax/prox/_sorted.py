"""Exact projections that find one threshold by sorting, in O(n log n) with no wait for a GPU."""

import math

import torch
from torch import Tensor

from .. import _checks as checks
from .._types import Scalar
from ._base import Constant, Operator, check_dim, is_large_and_readable
from ._sets import SlicedBall, bounds, broadcast, gap_in_box
from ._structure import Derivative, Equality, simplex_equality, slice_sums, within_hyperplane

# The sum of a projection may be off by the entries' count times eps. Above this, it is corrected.
MOST_SUM_ERROR = 4e-6


def onto_simplex(point: Tensor, dim: int, total: float) -> Tensor:
    if dim not in (-1, point.dim() - 1):
        return onto_simplex(point.movedim(dim, -1), -1, total).movedim(-1, dim)
    ordered = _candidates(point, total).sort(descending=True).values
    counts = torch.arange(1, ordered.shape[-1] + 1, device=point.device)

    def threshold_above(origin: Tensor) -> Tensor:
        # Only entries within `total` of the largest can stay positive. Shifting and cutting off
        # the rest keeps every sum small, however large the entries are.
        sums = (ordered - origin).clamp_min(-total).cumsum(-1)
        return ((sums - total) / counts).amax(-1, keepdim=True)

    origin = point.amax(-1, keepdim=True)
    if point.shape[-1] * torch.finfo(point.dtype).eps > MOST_SUM_ERROR:
        # Subtracting a heavy entry rounds the light ones away. Subtracting the threshold does not.
        origin = origin + threshold_above(origin).detach()
    shifted = (point - origin).clamp_min(-total)
    return (shifted - threshold_above(origin)).clamp_min(0)


def _candidates(point: Tensor, total: float) -> Tensor:
    """Drop entries of one long slice that cannot stay positive, so that they need no sorting.

    The threshold of any subset of the entries is at most the true one (Michelot 1986).
    """
    if not is_large_and_readable(point) or point.numel() != point.shape[-1]:
        return point
    kept, largest = point.flatten(), point.max()
    while len(kept) > 512:
        shifted = kept - largest
        threshold = ((shifted.sum() - total) / len(kept)).clamp_min_(-total)
        # The threshold is negative, and the factor is a margin for its rounding error.
        is_out = shifted < 1.001 * threshold
        if 4 * is_out.count_nonzero() < len(kept):
            break
        kept = kept[~is_out]
    return kept.view(*point.shape[:-1], -1)


class Simplex(Operator):
    r"""Projects onto the probability vectors, as for mixed strategies. It sorts the entries.

    $$z \ge 0, \qquad \sum_i z_i = 1$$

    Args:
        dim: the dimension along which the entries sum to 1. The others are a batch.

    Examples:
        >>> prox.Simplex()(torch.tensor([1.0, 0.5, -1.0]), 1.0)
        tensor([0.7500, 0.2500, 0.0000])

    References:
        Duchi et al. (2008), Efficient Projections onto the L1-Ball for Learning in High Dimensions.
    """

    def __init__(self, dim: int = -1) -> None:
        self.dim = checks.integer("dim", dim)

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return (self.dim,)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        return onto_simplex(point, self.dim, 1.0)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        return within_hyperplane((result > 0).to(point), 1.0, (self.dim,))

    def _gap(self, point: Tensor, field: Tensor) -> Tensor | None:
        # Subtracting the least entry first keeps a common offset out of the sum.
        return (point * (field - field.amin(self.dim, keepdim=True))).sum()

    def _equality(self, like: Tensor) -> Equality | None:
        return simplex_equality(like, (self.dim,), has_penalty=False)


class L1Ball(SlicedBall):
    r"""Projects onto a ball of the L1 norm, which makes the point sparse. It sorts the entries.

    $$\|z\|_1 \le r$$

    Args:
        radius: the radius $r$.
        dim: if given, each slice along this dimension is bounded by itself. By default the whole
            tensor is.

    Examples:
        >>> prox.L1Ball(1.0)(torch.tensor([2.0, 0.5]), 1.0)
        tensor([1., 0.])

    References:
        Duchi et al. (2008), Efficient Projections onto the L1-Ball for Learning in High Dimensions.
    """

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        z, dim = (point.reshape(-1), 0) if self.dim is None else (point, self.dim)
        size = z.abs()
        shrunk = onto_simplex(size, dim, self.radius) * z.sign()
        return torch.where(size.sum(dim, keepdim=True) > self.radius, shrunk, z).view(point.shape)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        dims = self._coupled_dims()
        is_outside = slice_sums(point.abs(), dims) > self.radius
        is_free = ~is_outside | (result != 0)
        return within_hyperplane(is_free.to(point), result.sign() * is_outside, dims)

    def _dual_norms(self, field: Tensor) -> Tensor:
        return field.abs().max() if self.dim is None else field.abs().amax(self.dim)


class BoxHyperplane(Operator):
    r"""Projects onto bounds and one linear equation together, exactly.

    $$\text{low} \le z \le \text{high}, \qquad \langle a, z \rangle = b$$

    This is the set of an SVM's dual, and of probabilities with a cap. An empty set is refused.

    Args:
        low: the lower bound: a number, `-inf`, or a tensor that broadcasts to the point.
        high: the upper bound, in the same forms.
        normal: the vector $a$. If the point has further leading dimensions, they are a batch.
        offset: the number $b$.
        dim: if given, each slice along this dimension has an equation of its own.

    Examples:
        >>> capped = prox.BoxHyperplane(0, 0.5, torch.ones(3), 1.0)
        >>> capped(torch.tensor([2.0, 0.0, 0.0]), 1.0)
        tensor([0.5000, 0.2500, 0.2500])
    """

    low = high = normal = checks.FixedOption()

    def __init__(
        self, low: Scalar, high: Scalar, normal: Tensor, offset: float, *, dim: int | None = None
    ) -> None:
        self._low, self._high = bounds(low, high)
        self._note_detached(low=low, high=high, normal=normal, offset=offset)
        self._normal = Constant("normal", normal)
        self.offset = checks.number("offset", offset)
        self.dim = None if dim is None else checks.integer("dim", dim)
        constants = broadcast(self._low, self._high, self._normal)
        # Constants with fewer dimensions than `dim` needs are broadcast over a batch.
        missing = max(0 if self.dim is None else self.dim + 1 - constants[0].dim(), 0)
        lower, upper, slope = (self._rows(each[(None,) * missing]) for each in constants)
        ends = torch.stack([slope * lower, slope * upper]).nan_to_num(0.0, math.inf, -math.inf)
        least, most = ends.amin(0).sum(-1).max().item(), ends.amax(0).sum(-1).min().item()
        slack = 1e-12 * abs(self.offset)
        if not least - slack <= self.offset <= most + slack:
            raise ValueError(
                f"the set is empty: in the box ⟨normal, z⟩ ranges over [{least}, {most}]; "
                f"choose an offset in that range, not {offset}"
            )

    def _coupled_dims(self) -> tuple[int, ...] | None:
        if self.dim is not None:
            return (self.dim,)
        return tuple(range(-self._normal.value.dim(), 0)) or None

    def _rows(self, tensor: Tensor) -> Tensor:
        if self.dim is None:
            return tensor.reshape(-1, self._normal.value.numel())
        check_dim(self, self.dim, tensor)
        return tensor.movedim(self.dim, -1).reshape(-1, tensor.shape[self.dim])

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        shape = self._normal.value.shape
        spanned = len(shape) if self.dim is None else point.dim() - self.dim % max(point.dim(), 1)
        if (
            len(shape) < spanned
            or point.shape[point.dim() - len(shape) :] != shape
            or (not shape and point.dim())
        ):
            raise ValueError(
                f"normal has shape {tuple(shape)} and the point {tuple(point.shape)}; they must be "
                "the same, apart from leading dimensions of the point that are a batch"
            )
        z, normal = self._rows(point), self._rows(self._normal.spread(point))
        low, high = self._rows(self._low.spread(point)), self._rows(self._high.spread(point))
        # The answer is clamp(z − t·normal) for the root t of a falling, piecewise linear function.
        # Sliding z by the first root leaves the answer as it is and the second root near zero,
        # where it is found to full precision even if z was huge.
        slide = self._root(z, normal, low, high) * normal
        z = z - slide
        if not _is_known_to_be_short(slide, z.clamp(low, high)):
            z = z - self._root(z, normal, low, high) * normal
        z = z.clamp(low, high)
        if self.dim is None:
            return z.view(point.shape)
        return z.view(point.movedim(self.dim, -1).shape).movedim(-1, self.dim)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        is_free = (result > self._low.spread(point)) & (result < self._high.spread(point))
        return within_hyperplane(
            is_free.to(point), self._normal.spread(point), self._coupled_dims()
        )

    def _gap(self, point: Tensor, field: Tensor) -> Tensor | None:
        constants = (each.spread(point) for each in (self._low, self._high, self._normal))
        point, field, low, high, normal = map(self._rows, (point, field, *constants))
        if not (high - low).isfinite().all():
            return None
        multiplier = _knapsack_multiplier(field, low, high, normal, self.offset)
        return gap_in_box(point, field - normal * multiplier, low, high)

    def _equality(self, like: Tensor) -> Equality | None:
        normal, low, high = (each.spread(like) for each in (self._normal, self._low, self._high))
        return Equality(self._coupled_dims() or (), normal, low, high, False)

    def _root(self, z: Tensor, normal: Tensor, low: Tensor, high: Tensor) -> Tensor:
        kinks = torch.cat([(z - low) / normal, (z - high) / normal], 1)
        kinks = kinks.detach().nan_to_num(0.0, 0.0, 0.0).sort().values
        # One more point at each end describes the rays beyond the outermost kinks.
        reach = 1 + kinks.abs().amax(1, keepdim=True)
        kinks = torch.cat([kinks[:, :1] - reach, kinks, kinks[:, -1:] + reach], 1)

        # Narrow down to one linear piece. Short vectors try many kinks a round, to save launches.
        ways = min(max(8192 // z.numel(), 2), 32)
        probes = torch.arange(1, ways, device=z.device)[:, None, None]
        last = kinks.shape[1] - 2
        left, stride = probes.new_zeros(len(z), 1), last + 1
        while stride > 1:
            stride = -(-stride // ways)
            t = kinks.expand(ways - 1, -1, -1).gather(2, (left + stride * probes).clamp_max(last))
            levels = torch.addcmul(z.detach(), t, normal, value=-1).clamp_(low, high).mul_(normal)
            left = (left + stride * (levels.sum(2, True) > self.offset).sum(0)).clamp_max(last)

        # On that piece the entries strictly inside the box are known, and give the root directly.
        start, end = kinks.gather(1, left), kinks.gather(1, left + 1)
        moved = z - (start + end) / 2 * normal
        inside = (moved > low) & (moved < high)
        slope = (normal.square() * inside).sum(1, True)
        level = (normal * torch.where(inside, z, moved.clamp(low, high))).sum(1, True) - self.offset
        quotient = level / torch.where(slope > 0, slope, 1.0)
        root = torch.where(slope > 0, quotient, torch.where(level > 0, end, start))
        # Rounding must not carry the root off its piece; the outer two pieces are rays.
        root = torch.where(left > 0, root.maximum(start), root)
        return torch.where(left < last, root.minimum(end), root)


def _knapsack_multiplier(
    costs: Tensor, low: Tensor, high: Tensor, normal: Tensor, offset: float
) -> Tensor:
    """Return, for each row, the equation's multiplier in the continuous knapsack problem."""
    ratios, order = torch.where(normal == 0, 0.0, costs / normal).sort()
    least = (normal * low).minimum(normal * high).sum(1, keepdim=True)
    levels = least + (normal.abs() * (high - low)).gather(1, order).cumsum(1)
    return ratios.gather(1, (levels < offset).sum(1, keepdim=True).clamp_max(costs.shape[1] - 1))


def _is_known_to_be_short(move: Tensor, result: Tensor) -> bool:
    """Return True if a move is too short to have cost digits. It reads values only on the CPU."""
    if not move.is_cpu or type(move) is not Tensor or torch.compiler.is_compiling():
        return False
    try:
        return bool((move.abs().amax(1) <= 16 * result.abs().amax(1)).all())
    except RuntimeError:  # Under `vmap` or a tracer there are no values to read.
        return False
