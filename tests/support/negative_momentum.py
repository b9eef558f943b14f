"""Descent-ascent with negative momentum (Gidel et al. 2019)."""

from torch_minmax import _checks as checks
from torch_minmax._engine.method import Method
from torch_minmax._engine.scheme import Scheme


def _rule(block, d, geometry):
    """z⁺ = M(z + pull·(z_prev − z), d, η), with z_prev = z on the first step."""
    z, last = block.point, block.state["last"]
    last.assign(z, when=not block.saved)
    origin = block.scratch.copy("origin", z)
    origin.lerp(last, block.number("pull"))
    last.assign(z)
    geometry.move(z, d, block.lr, origin)


class NegativeMomentum(Scheme):
    _method = Method("NegativeMomentum", rules=(_rule,), state_keys=("last",))

    def __init__(self, params, lr=1e-3, *, pull=0.5, maximize=False, prox=None, check_finite=False):
        settings = {"maximize": maximize, "prox": prox, "check_finite": check_finite}
        super().__init__(params, lr=lr, pull=pull, **settings)

    def _check_group(self, group):
        group["pull"] = checks.number("pull", group["pull"], at_least=0, below=1)
