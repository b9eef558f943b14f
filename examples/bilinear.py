"""Compare the methods on games whose solution is known.

On min_x max_y xᵀAy, gradient descent-ascent spirals out and the package's methods converge.
"""

from argparse import Namespace
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import softplus

import comparison
import torch_minmax
from comparison import Method
from flag_checks import checked, count, weight
from gan_parts.limits import DataError, check_memory
from torch_minmax import metrics, prox

# To add a method, add a line. The matrix has norm 1, and the plain methods' rates lie a little
# below the largest at which they converge. With `history`, the rate can be far above that.
# At --size 1, the methods in PLAIN take the game's `plane_lr` instead.
METHODS = {
    # Without optimism this is plain descent-ascent, like torch's SGD but with a prox.
    "gda": Method(partial(torch_minmax.OptimisticGDA, optimism=0), lr=0.1),
    "extra-gradient": Method(torch_minmax.ExtraGradient, lr=0.9),
    "optimistic-gda": Method(torch_minmax.OptimisticGDA, lr=0.55),
    "clairvoyant-eg": Method(partial(torch_minmax.ClairvoyantEG, inner_steps=4), lr=0.9),
    "ogaprox": Method(torch_minmax.OGAProx, lr=0.9),
    "clairvoyant-eg-history": Method(
        partial(torch_minmax.ClairvoyantEG, inner_steps=4, history=3), lr=3.0
    ),
    "adam": Method(partial(torch.optim.Adam, betas=(0.5, 0.999)), lr=0.1),
    "extra-adam": Method(torch_minmax.ExtraAdam, lr=0.1),
    "optimistic-adam": Method(torch_minmax.OptimisticAdam, lr=0.1),
}
PLAIN = ("gda", "extra-gradient", "optimistic-gda", "clairvoyant-eg", "ogaprox")
ADAMS = ("adam", "extra-adam", "optimistic-adam")


class Bilinear(comparison.Game):
    """min over x, max over y of xᵀAy, which is solved at x = y = 0."""

    title = "min over x, max over y of xᵀAy"
    labels = {"error": "share of the starting distance"}
    # With one variable each, the plain methods share a rate that is low enough to show their turns.
    plane_lr, least_evaluations = 0.3, 300

    def __init__(self, flags: Namespace) -> None:
        dtype = torch.float32 if flags.device.type == "mps" else torch.float64
        self.matrix = random_matrix(flags.size, flags.condition).to(flags.device, dtype)
        self.start, self.noise = self.starting_point(flags.size).to(self.matrix), flags.noise
        self.x, self.y = (row.clone().requires_grad_() for row in self.start)
        self.players = {"x": [self.x], "y": [self.y]}
        if flags.size == 1:  # The path in the plane needs every iterate.
            self.measurements = 600

    def starting_point(self, size: int) -> Tensor:
        return torch.ones(2, 1) if size == 1 else torch.randn(2, size) / size**0.5

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ self.matrix @ y

    def error(self) -> Tensor:
        return torch.stack([self.x, self.y]).norm() / self.start.norm()

    def next_batch(self) -> None:
        if self.noise:
            self.shifts = self.noise * torch.randn(self.start.shape).to(self.start)

    def loss(self) -> Tensor:
        value = self.objective(self.x, self.y)
        # A linear term adds its coefficients to the gradient.
        return value + self.shifts[0] @ self.x + self.shifts[1] @ self.y if self.noise else value

    def position(self) -> tuple[float, float] | None:
        return (self.x.item(), self.y.item()) if len(self.x) == 1 else None


class Dirac(Bilinear):
    """The Dirac GAN of Mescheder, Geiger and Nowozin (2018).

    The data are one point at 0, the generator is one point at x, and the critic is linear.
    """

    title = "the Dirac GAN"
    plane_lr, least_evaluations = 0.6, 600

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return -softplus(x @ self.matrix @ y)


class MatrixGame(Bilinear):
    """A zero-sum game, in which x and y are probability distributions over `size` actions."""

    title = "a zero-sum game on two simplices"
    labels = {"error": "duality gap"}
    least_evaluations = 1000
    prox = prox.Simplex()

    def starting_point(self, size: int) -> Tensor:
        return torch.ones(2, size, dtype=torch.float64) / size

    def error(self) -> Tensor:
        return metrics.duality_gap(self.matrix, self.x, self.y)


# To add a game, derive a class from one of these, and list it here.
GAMES = {"bilinear": Bilinear, "dirac": Dirac, "matrix": MatrixGame}


def random_matrix(size: int, condition: float) -> Tensor:
    """Return a matrix whose singular values fall in equal ratios from 1 to 1 / condition."""
    if size == 1:
        return torch.ones(1, 1)
    rotations, triangles = torch.linalg.qr(torch.randn(2, size, size, dtype=torch.float64))
    # QR's own choice of signs would favour some rotations.
    left, right = rotations * triangles.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)
    return left * condition ** -torch.linspace(0, 1, size, dtype=torch.float64) @ right.T


def parse(arguments: list[str] | None) -> Namespace:
    parser = comparison.Parser(__doc__, METHODS, evaluations="300 to 8,000, by the game")
    add = parser.add_argument
    add("--game", choices=GAMES, default="bilinear", help="(default: %(default)s)")
    add(
        "--size",
        type=count,
        metavar="N",
        help="each player's variables (default: 1 where possible, else 10)",
    )
    at_least_one = checked(float, "a number of at least 1", lambda value: value >= 1)
    add(
        "--condition",
        type=at_least_one,
        default=1.0,
        metavar="C",
        help="the condition number of A (default: 1)",
    )
    add(
        "--noise",
        type=weight,
        default=0.0,
        metavar="S",
        help="the deviation of noise in the gradients (default: 0)",
    )
    flags = parser.parse_args(arguments)

    game = GAMES[flags.game]
    needs_more = "--condition" if flags.condition > 1 else game.prox and f"--game {flags.game}"
    if needs_more and flags.size == 1:
        parser.error(f"{needs_more} needs a --size of at least 2")
    flags.size = flags.size or (10 if needs_more else 1)
    try:  # The two QR factorisations take about eight matrices of float64.
        check_memory(64 * flags.size**2, "the random matrix", "lower --size")
    except DataError as error:
        parser.error(str(error))
    # The plain methods need a number of steps that grows with the square of the condition number.
    needed = max(game.least_evaluations, round(80 * min(flags.condition, 10) ** 2))
    flags.evaluations = flags.evaluations or needed
    # By default the Adams play only the GAN, and the slow steps with history only in the plane.
    left_out = ADAMS * (game is not Dirac) + ("clairvoyant-eg-history",) * (flags.size > 1)
    flags.methods = flags.methods or [name for name in METHODS if name not in left_out]
    return flags


def main(arguments: list[str] | None = None) -> None:
    flags = parse(arguments)
    game, methods = GAMES[flags.game], dict(METHODS)
    if flags.size == 1:
        methods.update({name: replace(methods[name], lr=game.plane_lr) for name in PLAIN})
    details = [f"size {flags.size}, condition {flags.condition:g}"] * (flags.size > 1)
    details += [f"noise {flags.noise:g}"] * (flags.noise > 0)
    comparison.compare(flags.game, ", ".join([game.title, *details]), game, methods, flags)


if __name__ == "__main__":
    main()
