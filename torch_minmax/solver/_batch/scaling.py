"""A scale for each variable that follows the user's units.

If the cost, a variable or a constraint is restated in other units, every scale here changes by just
that factor. In scaled coordinates the solver then sees the same problem, and takes the same steps.
"""

import torch
from torch import Tensor

from .problem import BatchProblem, times

# The rounds of Ruiz equilibration before and after the two players are balanced.
RUIZ_ROUNDS = (2, 3)
# For scaling, a variable keeps this share of the largest size that it has had. Otherwise the scale
# of a variable that tends to zero would follow it there.
REMEMBERED_SHARE = 1e-3


def remembered_sizes(couplings: Tensor, size: Tensor, peak: Tensor, field: Tensor) -> Tensor:
    """Return |z|, raised to a share of its peak so far, given |J|, |z|, that peak and F.

    A peak may have been an overshoot. So it counts only up to the size at which the variable would
    outweigh the other terms in every condition that it enters.
    """
    forces = field.abs() + times(couplings, size)
    plausible = (forces[:, :, None] / couplings).nan_to_num_(0.0, 0.0).amax(1)
    return size.maximum(REMEMBERED_SHARE * peak.minimum(plausible))


def natural_scale(couplings: Tensor, sizes: Tensor, field: Tensor) -> Tensor:
    """Return √(size / force) for each variable, given |J|, the variables' sizes and F.

    The force on variable i is the sum of the terms of its condition, |Fᵢ| + Σⱼ|Jᵢⱼ|·sizeⱼ. A
    variable may be zero, so it gets the size at which it would matter in some condition.
    """
    forces = field.abs() + times(couplings, sizes)
    influence = times(couplings.mT, torch.where(forces > 0, 1 / forces, 0.0))
    sizes = torch.where(influence > 0, sizes.maximum(1 / influence), sizes)
    # Conditions with no terms yet get them from the sizes just found, and give further sizes.
    forces = field.abs() + times(couplings, sizes)
    influence = times(couplings.mT, torch.where(forces > 0, 1 / forces, 0.0))
    # A variable that enters no condition has only its own size. At zero its unit is unknown.
    sizes = torch.where(influence > 0, sizes.maximum(1 / influence), 1 + sizes)
    forces = field.abs() + times(couplings, sizes)
    return torch.where(forces > 0, sizes.sqrt() / forces.sqrt(), 1.0)


def equilibrated_scale(
    problem: BatchProblem, couplings: Tensor, sizes: Tensor, field: Tensor, natural: Tensor
) -> Tensor:
    """Return scales with which the largest entry of each row of the Jacobian is near 1.

    That leaves a choice, since multiplying the scales of x by a number and dividing those of y by
    it keeps their coupling as it is. The number is chosen to give both players the same size.
    """
    # A variable with no curvature or coupling at all takes its scale from its gradient.
    is_flat = problem.shared(couplings.amax(2)) == 0
    slopes = is_flat * problem.shared(field.abs()) / (1 + problem.shared(sizes))

    def equilibrate(scale: Tensor, rounds: int) -> Tensor:
        for _ in range(rounds):
            peaks = ((couplings * scale[:, None]).amax(2) + slopes * scale) * scale
            peaks = problem.shared(peaks)
            scale = torch.where(peaks > 0, scale / peaks.sqrt(), scale)
        return scale

    scale = equilibrate(1 / problem.shared(1 / natural), RUIZ_ROUNDS[0])
    x, y = (player.columns for player in problem.players)
    if scale[:, x].numel() and scale[:, y].numel():
        forces = (field.abs() + times(couplings, sizes)) * scale
        x_size = _size_of_player((sizes / scale)[:, x], forces[:, y])
        y_size = _size_of_player((sizes / scale)[:, y], forces[:, x])
        balance = (x_size / y_size).sqrt().nan_to_num(1.0)
        scale = torch.cat([scale[:, x] * balance, scale[:, y] / balance], 1)
    return equilibrate(scale, RUIZ_ROUNDS[1])


def _size_of_player(own_sizes: Tensor, forces_on_other: Tensor) -> Tensor:
    """Return a player's size in scaled coordinates, or NaN if nothing shows it.

    A player at zero will have to grow until it matches the forces on the other. Their median is
    taken, so that a few very loose constraints have no effect.
    """
    size = own_sizes.amax(1, keepdim=True)
    forces = torch.where(forces_on_other > 0, forces_on_other, torch.nan)
    return torch.where(size > 0, size, forces.nanmedian(1, keepdim=True).values)
