"""Finds the moves of a game that are ruled out by a huge cost, so that they do not set the step.

Such a move has no weight at the solution. But the rounding error of its cost, and any probe that
gives it weight, would swamp the differences of F from which step sizes and Jacobians are made.
"""

import torch

from ._model.problem import Point, Problem
from ._stopping.kkt_error import estimated_scales

# A move counts as masked if it costs this many times more than the block's typical payoff,
MASKED_RATIO = 1e3
# and its cost is then capped at this many typical payoffs above the cost of the moves in play.
CAP_RATIO = 10.0


def mask_costly_moves(problem: Problem, point: Point) -> bool:
    """Add the newly masked moves at this point to `problem.cost_caps`. Return True if any."""
    terms, found = None, False
    for place, (dims, normal, low, _, _) in problem.equalities:
        z, field = (vector[place].view(normal.shape) for vector in point)
        unplayed = (z == 0) & (low == 0) & (normal > 0)
        played = (z / z.sum(dims, True)).nan_to_num(0.0)
        level = (played * field / normal).nan_to_num(0.0).sum(dims, True) * normal
        typical = (played * field.abs()).sum(dims, True)
        is_new = unplayed & problem.cost_caps[place].view(z.shape).isinf()
        if not (is_new & (field - level > MASKED_RATIO * typical)).any():
            continue
        if terms is None:  # The costs in play may cancel, so their terms are measured too.
            terms = estimated_scales(problem, *point, calls=2).terms
        typical = typical.maximum((played * terms[place].view(z.shape)).sum(dims, True))
        masked = is_new & (field - level > MASKED_RATIO * typical) & (typical > 0)
        caps = torch.where(masked, level + CAP_RATIO * typical, torch.inf).flatten()
        problem.cost_caps[place] = problem.cost_caps[place].minimum(caps)
        found = found or bool(masked.any())
    problem.has_masked_moves |= found
    return found
