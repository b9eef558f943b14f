"""Proximal operators for `prox=`, and ready hooks for `OGAProx` and `ProximalPoint`.

A prox is any callable `(point, step) -> point`. An optimizer applies it to each tensor of its
group. The ones here can be pickled, work on the tensor's device, and return a new tensor.
"""

from ._coupling import inexact, linearized
from ._entropic import EntropicSimplex
from ._entropy import Entropy
from ._penalties import L1, GroupL1, SquaredL2
from ._polyhedron import Polyhedron
from ._resolvent import affine_resolvent
from ._sets import Box, Halfspace, Hyperplane, L2Ball, NonNegative, SpectralBall
from ._sorted import BoxHyperplane, L1Ball, Simplex

__all__ = [
    "L1",
    "Box",
    "BoxHyperplane",
    "EntropicSimplex",
    "Entropy",
    "GroupL1",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Polyhedron",
    "Simplex",
    "SpectralBall",
    "SquaredL2",
    "affine_resolvent",
    "inexact",
    "linearized",
]
