"""The description of an optimization method: what the engine and the companions ask about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from .._kernels.directions import GradientDirection
from .._kernels.geometry import Rule
from .._types import Group, Prox

# The name of the buffer that holds the iterate zₖ while the parameters are at a look-ahead point.
# The engine copies it back into the parameters when an iteration is abandoned.
ANCHOR = "anchor"


@dataclass(frozen=True)
class Method:
    """A method's state, and the properties that decide how it may be run.

    A method with one rule for each stage needs nothing else. Any other overrides
    `Scheme._take_stage`, and may keep further state that is not listed here.
    """

    # The name that is written into checkpoints.
    name: str
    # For each stage, the function that updates one block of parameters.
    rules: tuple[Rule, ...] = ()
    # The names of the buffers that the rules use, or a function that gives them for a group. In a
    # rule, `block.saved` tells whether an earlier stage has filled these buffers.
    state_keys: tuple[str, ...] | Callable[[Group], tuple[str, ...]] = ()
    # Turns a gradient into the direction of the step: plain, with momentum, or Adam's.
    direction: GradientDirection = field(default_factory=GradientDirection)
    # Returns a group's proximal operator.
    prox: Callable[[Group], Prox | None] = lambda group: group.get("prox")
    # Returns the number of stages, for a method that does not have one rule for each.
    stages: Callable[[Group], int] | None = None
    # True if an iteration has two stages, of which the first moves the maximising groups for good,
    # and the second the others.
    alternates: bool = False
    # True if the method looks ahead in order to see the other players' moves, so that they must all
    # take each stage together.
    anticipates_others: bool = False
    # True if all stages must see the same batch. The usual loop would give each stage a new one, so
    # `step()` without a closure may finish an iteration but not begin one.
    needs_one_batch: bool = False
    # True if a group can have `normalize=True`. `block.lr` is then one step size for each tensor.
    normalizes: bool = False
    # Returns the step with which a function of the user's will move a group, or None if the rules
    # move it. The gradient then does not tell whether that group is at a solution.
    hook_step: Callable[[Group], float | None] = lambda group: None
    # Returns True if a step needs all parameters at once, so that they cannot be partitioned.
    coupled: Callable[[Group], bool] = lambda group: False
    # True if the rules depend on their arguments alone, so that they can be compiled.
    traceable: bool = False
    # True if, without a prox, the rules only add to the parameters, which may then share memory.
    additive: bool = False
    # True if the method's convergence theorem averages the look-ahead points, not the iterates.
    averages_midpoints: bool = False
    # Returns the ratio of one iterate's weight to the next one's in that average.
    ergodic_decay: Callable[[Group], float] = lambda group: 1.0
    # The scalars that the method keeps in every parameter group, with their initial values.
    group_state: Mapping[str, float] = field(default_factory=dict)
    # The names of the options that must have the same value in all groups.
    shared_options: tuple[str, ...] = ()
    # The names of the optimizer's attributes that copies and pickles must keep.
    attributes: tuple[str, ...] = ()

    @property
    def capturable(self) -> bool:
        """True if every step launches the same kernels, so that a CUDA graph can replay it."""
        return self.traceable and len(self.rules) == 1

    @property
    def optional_flags(self) -> tuple[str, ...]:
        """The options that a group holds only if they are set.

        `torch.distributed.checkpoint` asks a checkpoint for every key that a group has, and older
        checkpoints lack these.
        """
        return ("normalize",) if self.normalizes else ()

    @cached_property
    def looks_ahead(self) -> bool:
        """True if an iteration can have several stages, between which ANCHOR holds the iterate."""
        return self.stages is not None or len(self.rules) > 1

    def stages_of(self, group: Group) -> int:
        return self.stages(group) if self.stages else len(self.rules) or 1 + self.alternates

    def moves_at(self, group: Group, stage: int) -> bool:
        """Return True if this stage uses the group's gradients."""
        return not self.alternates or bool(group["maximize"]) == (stage == 0)

    def state_keys_of(self, group: Group) -> tuple[str, ...]:
        return self.state_keys if isinstance(self.state_keys, tuple) else self.state_keys(group)

    def buffers_of(self, group: Group) -> tuple[str, ...]:
        """Return the names of the rules' buffers, followed by those of the direction."""
        keys = self.state_keys if isinstance(self.state_keys, tuple) else self.state_keys(group)
        return keys + self.direction.buffers(group) if keys else ()
