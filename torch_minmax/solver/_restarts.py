"""When an epoch ends, and where the next begins. The rule is PDLP's (Applegate et al. 2021)."""

from torch import Tensor

from ._problem import Problem
from ._state import SearchState

# The decay that is enough, and the one that is enough once the residual rises.
DECAYS, DECAYS_IF_BILINEAR = (0.2, 0.8), (0.1, 0.5)
# As a share of all iterations, before and after the first review of the problem's scales.
LONGEST_EPOCH, LONGEST_LATER_EPOCH = 0.36, 0.2
JUMP_ALLOWANCE = 1e3


def is_due(s: SearchState, residual: float) -> bool:
    previous, s.last_residual = s.last_residual, residual
    sufficient, necessary = DECAYS_IF_BILINEAR if s.bilinear else DECAYS
    longest = LONGEST_LATER_EPOCH if s.reviewed_at else LONGEST_EPOCH
    return (
        residual < sufficient * s.start_residual
        or previous < residual < necessary * s.start_residual
        or s.epoch_length >= longest * s.iterations
    )


def end_at_the_better_point(s: SearchState, problem: Problem) -> bool:
    """End an epoch of extra-gradient if that is due, at its average or at its last point."""
    if s.epoch_length > 8 and s.epoch_length % 4:
        return False
    of_average = s.size(problem, s.average, s.average_field)
    of_last = s.size(problem, s.z, s.z_field)
    if not is_due(s, min(of_average, of_last)):
        return False
    if of_average < of_last:
        average = problem.feasible(s.average, s.steps())
        if (field := problem.evaluate(average)) is not None:
            jump(s, average, field, s.size(problem, average, field))
    return True


def jump(s: SearchState, z: Tensor, field: Tensor, residual: float) -> None:
    """The n-th jump needs a residual under JUMP_ALLOWANCE / n of the first one."""
    if residual * (s.jumps + 1) <= JUMP_ALLOWANCE * s.first_residual:
        s.z, s.z_field, s.jumps = z, field, s.jumps + 1
