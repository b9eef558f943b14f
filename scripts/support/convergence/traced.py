"""The runs that `trace_solver.py` hashes. They use the public interface alone.

Together they reach every prox, every reason and every phase of the solvers. A case is a function
that passes all that it sees to `trace`, and returns a short summary.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torch_minmax as tm
from torch_minmax import prox

Case = tuple[str, Callable[[Callable], str]]
SIMPLEX, POSITIVE = prox.Simplex(), prox.NonNegative()


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def uniform(*shape):
    return torch.full(shape, 1 / shape[-1], dtype=torch.float64)


def correlated(size, condition):
    left, right = (torch.linalg.qr(normal(size, size, seed=seed)).Q for seed in (0, 1))
    return left * torch.logspace(0, -math.log10(condition), size).double() @ right


class OwnBox(prox.Box):
    """A user's subclass, which is another set than its parent."""

    def __call__(self, point, step=1.0):
        return super().__call__(point, step).clamp_max(0.2)


def proxes(rows, columns):
    """Return proxes for a matrix of this shape."""
    ones = torch.ones(rows, columns)
    return {
        "none": None,
        "box": prox.Box(-0.3, 0.4),
        "tensor box": prox.Box(-ones[0].cumsum(0) / 9, 0.4),
        "non-negative": POSITIVE,
        "l1": prox.L1(0.01),
        "group l1": prox.GroupL1(0.02, 1),
        "ridge": prox.SquaredL2(1e-3),
        "ridge on a simplex": prox.SquaredL2(1e-3, SIMPLEX),
        "ridge on a user's": prox.SquaredL2(1e-3, lambda z, _: z.clamp_min(0)),
        "simplex": SIMPLEX,
        "entropy": prox.Entropy(1e-3),
        "l1 balls": prox.L1Ball(1, 1),
        "l2 balls": prox.L2Ball(0.5, 1),
        "capped simplices": prox.BoxHyperplane(0, 0.4, ones[0], 1, dim=-1),
        "batched knapsack": prox.BoxHyperplane(0, 0.4, ones[0].cumsum(0), 2),
        "user's simplex": lambda z, _: SIMPLEX(z),
        "user's subclass": OwnBox(-0.3, 0.4),
        "knapsack": prox.BoxHyperplane(-1, 1, normal(rows, columns), 0.3),
        "l1 ball": prox.L1Ball(1),
        "l2 ball": prox.L2Ball(0.5),
        "spectral ball": prox.SpectralBall(0.5),
        "hyperplane": prox.Hyperplane(normal(rows, columns), 1),
        "halfspace": prox.Halfspace(ones, -1),
        "polyhedron": prox.Polyhedron(normal(3, rows * columns), torch.zeros(3)),
        "numpy": lambda z, _: torch.from_numpy(z.numpy().clip(-0.3, 0.3)),
    }


def solved(objective, x0, y0, *sets, calls=400, stop_at=math.inf, **options):
    def run(trace):
        def traced(x, y):
            trace(x, y)
            return objective(x, y)

        def callback(result):
            trace(*vars(result).values())
            return result.evaluations >= stop_at

        result = tm.solve(
            traced, x0, y0, *sets, max_evaluations=calls, callback=callback, **options
        )
        trace(*vars(result).values())
        return f"{result.reason} after {result.evaluations}"

    return run


def solved_vi(field, z0, operator=None, calls=400, **options):
    def run(trace):
        result = tm.solve_vi(lambda z: trace(z) or field(z), z0, operator, None, calls, **options)
        trace(*vars(result).values())
        return f"{result.reason} after {result.evaluations}"

    return run


def with_each_prox() -> Iterator[Case]:
    """These are ill-conditioned, so that they reach the Newton phase."""
    for dtype, names in (torch.float64, None), (torch.float32, ("box", "simplex", "numpy")):
        A, b = correlated(10, 1e3).to(dtype), normal(10, seed=5).to(dtype) / 10

        def objective(x, y, A=A, b=b):
            return y @ (A @ x.flatten() - b) - y @ y / 2

        for name, operator in proxes(2, 5).items():
            if names is None or name in names:
                start = uniform(2, 5).to(dtype)
                yield f"prox {name}, {dtype}", solved(objective, start, b, operator, history=1)


def with_each_reason() -> Iterator[Case]:
    A, b, ones = correlated(8, 30), normal(8, seed=3), torch.ones(8, dtype=torch.float64)

    def bilinear(x, y):
        return y @ (A @ x - b)

    def walled(x, y):
        return (x + 5).square().sum() - y @ y + (0.0 if x.min() > 0 else math.nan)

    def infeasible(x, y):
        return x @ x + y[0] * (x[0] + 1) + y[1] * (1 - x[0])

    objectives = {
        "unbounded": lambda x, y: (x + y).sum(),
        "concave-convex": lambda x, y: y @ y - x @ x,
        "nan": lambda x, y: x @ y * math.nan,
        "wall": walled,
        "dropout": lambda x, y: bilinear(torch.nn.functional.dropout(x, 0.3), y),
        "slight noise": lambda x, y: bilinear(x, y) + 1e-4 * torch.randn(8).double() @ x,
        "kink": lambda x, y: (x.abs() + x / 2 - y * y).sum(),
        "barrier": lambda x, y: (100 * x - x.log() + x * y - y * y / 2).sum(),
        "solution at zero": lambda x, y: x @ x + x @ y - y @ y,
    }
    for name, objective in objectives.items():
        yield name, solved(objective, ones, ones, calls=700)
    yield "infeasible", solved(infeasible, ones, ones, None, POSITIVE, calls=700)
    yield "tiny tol", solved(bilinear, ones, ones, tol=1e-30, calls=700)
    yield "solved start", solved(lambda x, y: x @ y, 0 * ones, 0 * ones)
    yield "warm start", solved(bilinear, torch.linalg.solve(A, b), 0 * ones)
    yield "callback", solved(bilinear, ones, ones, stop_at=15)
    yield "time limit", solved(bilinear, ones, ones, time_limit=0)
    for calls in 1, 2, 5, 9, 17, 19, 30, 47:
        yield f"budget {calls}", solved(bilinear, ones, ones, calls=calls)
    yield "steep", solved_vi(lambda z: torch.sinh((z - 1000) / 0.02), [1000.1])
    yield "no step, at a wall", solved_vi(lambda z: 1 + z.sqrt(), [0, 0])
    yield "no step, at a jump", solved_vi(lambda z: (z >= 0).double() - 0.5, [0, 0])


def games_and_programs() -> Iterator[Case]:
    for seed, dtype in enumerate([torch.float64, torch.float32] * 3):
        A = (normal(6, 7, seed=seed) + 1e3 * (seed % 3)).to(dtype)
        if seed < 4:
            A[0] = 1e12
        starts = uniform(6).to(dtype), uniform(7).to(dtype)
        yield f"game {seed}", solved(lambda x, y, A=A: x @ A @ y, *starts, SIMPLEX, SIMPLEX)
    A = normal(60, 70)
    starts = uniform(60), uniform(70)
    yield "large game", solved(lambda x, y: x @ A @ y, *starts, SIMPLEX, SIMPLEX, calls=700)

    def lagrangian(c, G, h, x, y):
        return c @ x + y @ (G @ x - h)

    for seed, calls in enumerate([400, 400, 400, 400, 120, 135, 150, 165]):
        G = normal(5, 6, seed=seed).sign() * 10 ** (2 * normal(5, 6, seed=seed + 10))
        c, h = -normal(6, seed=seed + 20).exp(), normal(5, seed=seed + 30).exp()
        objective = partial(lagrangian, c, G, h)
        yield f"lp {seed}", solved(objective, 0 * c, 0 * h, POSITIVE, POSITIVE, calls=calls)

    features = 3 + normal(40, 6) * torch.logspace(-2, 2, 6)

    def worst_loss(x, y):
        return y @ torch.nn.functional.softplus(features @ x).view(4, 10).mean(1) + x @ x / 200

    yield "robust logistic", solved(worst_loss, [0] * 6, uniform(4), None, SIMPLEX, calls=600)
    M = correlated(9, 100) - correlated(9, 100).T + torch.eye(9) / 1e3

    def field(zs):
        return list((M @ torch.cat(zs) + 1).split(3))

    yield "three players", solved_vi(field, [uniform(3)] * 3, [SIMPLEX, POSITIVE, None])


def batches() -> Iterator[Case]:
    def run(operator, shape, dtype, trace):
        size = math.prod(shape)
        A = normal(3, 4, size).to(dtype).requires_grad_()

        def objective(x, y):
            trace(x, y)
            x = x.flatten(1)
            return (y * ((A @ x[..., None])[..., 0] - 1 - y / 2)).sum(1) + x.square().sum(1) / 20

        starts = uniform(3, *shape).to(dtype), uniform(3, 4).to(dtype)
        try:
            result = tm.solve_batch(objective, *starts, operator, SIMPLEX)
        except ValueError as error:
            trace(str(error))
            return "refused"
        (result.x.flatten(1) @ torch.arange(size).to(dtype) + result.y[:, 0]).sum().backward()
        trace(*vars(result).values(), A.grad)
        return f"{int(result.converged.sum())} converged"

    others = {
        "entropic": prox.EntropicSimplex(),
        "across": prox.Simplex(0),
        "ridge across": prox.SquaredL2(1, prox.Simplex(0)),
        "trainable box": prox.Box(torch.zeros(5, requires_grad=True), 1),
    }
    for name, operator in {**proxes(3, 5), **others}.items():
        yield f"batch {name}", partial(run, operator, (5,), torch.float64)
    yield "batch of stacks", partial(run, SIMPLEX, (2, 3), torch.float64)
    yield "batch in float32", partial(run, SIMPLEX, (5,), torch.float32)


def optimizers() -> Iterator[Case]:
    def run(curvature, trace):
        A = correlated(8, 30) * torch.logspace(-2, 2, 8)
        x, y = (uniform(8).requires_grad_() for _ in range(2))

        def closure():
            trace(x, y)
            (y @ (A @ x - 1) + curvature * x @ x).backward()

        state = None
        for _ in range(6):  # Each round resumes from the last one's state.
            groups = [{"params": [x]}, {"params": [y], "maximize": True, "prox": prox.Box(-9, 9)}]
            optimizer = tm.AutoExtraGradient(groups, history=3)
            if state is not None:
                optimizer.load_state_dict(state)
            for _ in range(25):
                optimizer.step(closure)
            state = copy.deepcopy(optimizer.state_dict())
            trace(*sorted(state["state"][0].items()))
        return f"{state['state'][0]['calls']} calls"

    yield "resumed optimizer, bilinear", partial(run, 0.0)
    yield "resumed optimizer, curved", partial(run, 0.01)


def cases() -> Iterator[Case]:
    for group in with_each_prox, with_each_reason, games_and_programs, batches, optimizers:
        yield from group()
