"""The base of the methods that look ahead from the iterate, and then return to it."""

from torch import Tensor

from .._kernels.blocks import ParameterBlock
from .._kernels.vector import Vector
from .._types import Group
from .parameters import parameters_of, warn_of_different_losses
from .scheme import Scheme
from .sweep import Sweep


def iterate_of(block: ParameterBlock) -> Vector:
    """Where the iteration began, which is the point itself until a stage has moved it."""
    block.state["anchor"].assign(block.point, when=not block.saved)
    return block.state["anchor"]


class AnchoredScheme(Scheme):
    """Keeps the iterate in the buffer "anchor" while the parameters are elsewhere."""

    def _memory(self, group: Group) -> tuple[str, ...]:
        return ("anchor",)

    def _check_stage(self, stage: int, sweep: Sweep) -> None:
        if stage == 0 or "losses" in self._warned:
            return
        odd = [param for param in sweep.idle if self.state.get(param, {}).get("saved")]
        flags = [entry.get("saved") for members in sweep.members for entry in members.entries]
        if True in flags and False in flags:
            odd.append([p for members in sweep.members for p in members.params][flags.index(False)])
        if odd:
            warn_of_different_losses(self, odd[0])
            self._warned.add("losses")

    def _return_to_iterate(self) -> None:
        self._return(parameters_of(self))

    def _return(self, params: list[Tensor]) -> None:
        for param in params:
            entry = self.state.get(param)
            if entry and entry["saved"]:
                if entry["anchor"].shape == param.shape:  # else its next stage is refused
                    param.copy_(entry["anchor"])
                entry["saved"] = False

    def _accept(self, sweep: Sweep) -> None:
        """Make the parameters the new iterate."""
        for members in sweep.members:
            for entry in members.entries:
                entry["saved"] = False
