"""The first-order method behind `solve` and `AutoExtraGradient`, on one flat vector.

It alternates two phases. An epoch takes extra-gradient, PDHG or accelerated steps until a restart
is due. A run of Anderson acceleration follows for as long as it makes progress. Between epochs, the
diagonal preconditioner is updated.

Convergence on monotone, Lipschitz problems rests on the epochs. For one preconditioner, the
restarts and the changes of the primal weight are summable. So either the restarts go on and the
residual tends to zero, or the method ends up as its plain step, which converges.
"""

from .._model.problem import Problem
from . import accelerated, anderson, scaling
from .state import SolverState
from .steps import ExtraGradientStep, PrimalDualStep, Step

# Updating the preconditioner costs about 100 calls. It is first done after as many, and again
# whenever the calls have doubled.
FIRST_SCALING = 100
WASTE_LIMIT = 0.2  # Anderson runs that fail may use up to this share of all calls.


def advance(state: SolverState, problem: Problem) -> None:
    """Take one step of the current epoch, or of the current Anderson run."""
    before, counters = problem.evaluations, state.counters
    if state.anderson.active:
        anderson.step(state, problem)
        if not state.anderson.active:
            _between_epochs(state, problem)
    elif _step_for(state).take(state, problem):
        counters.epochs, state.epoch.length, state.epoch.total_weight = counters.epochs + 1, 0, 0.0
        _after_epoch(state, problem)
    counters.calls += problem.evaluations - before


def _step_for(state: SolverState) -> Step:
    if state.acceleration is not None and state.acceleration.epoch is not None:
        return accelerated.AcceleratedStep()
    return PrimalDualStep() if state.bilinear else ExtraGradientStep()


def _after_epoch(state: SolverState, problem: Problem) -> None:
    if accelerated.try_to_begin(state, problem):
        return
    # Anderson's method is slow while the primal weight is far off, and delays its update.
    counters = state.counters
    affordable = len(state.anderson.moves) and counters.wasted <= WASTE_LIMIT * counters.calls
    if affordable and scaling.is_balanced(state, problem):
        anderson.begin(state, problem)
    else:
        _between_epochs(state, problem)


def _between_epochs(state: SolverState, problem: Problem) -> None:
    scale, counters = state.metric.scale, state.counters
    if counters.calls >= max(FIRST_SCALING, 2 * counters.scaled_at):
        scaling.update_preconditioner(state, problem)
        counters.scaled_at = counters.calls
    if state.metric.scale is scale:
        scaling.update_primal_weight(state, problem)
    state.epoch.start = state.point
