"""What the engine needs to know of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .._kernels.directions import Plain
from .._kernels.geometry import Rule
from .._types import Group, Prox

# A buffer of this name keeps the iterate while the parameters are elsewhere. The engine returns to
# it when an iteration is given up.
ANCHOR = "anchor"


@dataclass(frozen=True)
class Method:
    # Its name in checkpoints.
    name: str
    # Each stage's update of one block.
    rules: tuple[Rule, ...] = ()
    # The rules' buffers, which may depend on the group. `block.saved` tells if they are filled.
    memory: tuple[str, ...] | Callable[[Group], tuple[str, ...]] = ()
    direction: Plain = field(default_factory=Plain)
    prox: Callable[[Group], Prox | None] = lambda group: group.get("prox")
    # The number of stages, if it is a setting.
    stages: Callable[[Group], int] | None = None
    # Whether a step needs all parameters at once.
    coupled: Callable[[Group], bool] = lambda group: False
    # Whether the rules are functions of the block alone, so that they can be compiled.
    traceable: bool = False
    # Whether, without a prox, they only add to the point, so that parameters may share memory.
    additive: bool = False
    # Its theorem's average: of the midpoints or the iterates, and the weight of each over the next.
    averages_midpoints: bool = False
    ergodic_decay: Callable[[Group], float] = lambda group: 1.0
    # Its own scalars and their first values, which are kept in every group.
    progress: Mapping[str, float] = field(default_factory=dict)
    # The settings that cannot differ between groups.
    uniform: tuple[str, ...] = ()
    # The optimizer's attributes that copies and pickles keep.
    attributes: tuple[str, ...] = ()

    @property
    def capturable(self) -> bool:
        """Whether every step launches the same kernels."""
        return self.traceable and len(self.rules) == 1

    def stages_of(self, group: Group) -> int:
        return self.stages(group) if self.stages else len(self.rules) or 1

    def memory_of(self, group: Group) -> tuple[str, ...]:
        return self.memory if isinstance(self.memory, tuple) else self.memory(group)

    def buffers_of(self, group: Group) -> tuple[str, ...]:
        memory = self.memory_of(group)
        return memory and memory + self.direction.buffers(group)
