"""The table of optimizers that the shared checks run through, and a small game to run them on."""

import copy
import io
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import torch

import torch_minmax as tm
from negative_momentum import NegativeMomentum
from reference import Player, Reference
from torch_minmax import prox

BETAS = (0.6, 0.9)
SCHEMES = {
    tm.ExtraGradient: "extra",
    tm.ExtraAdam: "extra",
    tm.OptimisticGDA: "optimistic",
    tm.OptimisticAdam: "optimistic",
    tm.OptimisticMWU: "optimistic",
    tm.ClairvoyantEG: "clairvoyant",
}


def shrink(point, step):
    """A user's prox, for tensors and arrays alike, that depends on the step and on all entries."""
    return (point - step * point.mean()) / (1 + step)


def coupling(xs, ys, tau):
    return [x * (1 - tau / 4) - tau * ys[0].mean() for x in xs]


def resolvent(zs, step):
    return [(z - step * zs[0].mean()) / (1 + step) for z in zs]


# The shared checks call step() once for each stage. These methods refuse that, since a new batch
# might come in between. The game has only one batch, so the checks use classes that do not refuse.
class SharpnessAwareSGD(tm.SharpnessAwareSGD):
    _method = replace(tm.SharpnessAwareSGD._method, needs_one_batch=False)


class SharpnessAwareAdam(tm.SharpnessAwareAdam):
    _method = replace(tm.SharpnessAwareAdam._method, needs_one_batch=False)


@dataclass
class Case:
    method: type
    options: dict = field(default_factory=dict)
    lr: float = 0.05

    @property
    def name(self):
        return "-".join([self.method.__name__, *(k for k in self.options if k != "betas")])

    @property
    def entropic(self):
        chosen = self.options.get("prox")
        return self.method is tm.OptimisticMWU or isinstance(chosen, prox.EntropicSimplex)

    @property
    def stages(self):
        if self.method is tm.OGAProx:
            return 1 if "coupling_prox" in self.options else 2
        return 2 if hasattr(self.method, "extrapolation") else self.options.get("inner_steps", 1)

    def build(self, xs, ys, **overrides):
        groups = [{"params": list(xs)}, {"params": list(ys), "maximize": True}]
        return self.method(groups, **{"lr": self.lr, **self.options, **overrides})

    def player(self, value, **overrides):
        options = {"lr": self.lr, **self.options, **overrides}
        if self.entropic:
            options["prox"] = "entropic"
        elif isinstance(options.get("prox"), prox.Box):
            options["prox"] = lambda z, step: np.clip(z, -0.4, 0.5)
        return Player(value.detach().cpu().numpy(), **options)

    def reference(self, x, y):
        players = [self.player(x), self.player(y, maximize=True)]
        return Reference(SCHEMES[self.method], players, self.options.get("inner_steps"))


BOX = prox.Box(-0.4, 0.5)
PLAIN = [
    Case(tm.ExtraGradient),
    Case(tm.ExtraAdam, {"betas": BETAS}),
    Case(tm.OptimisticGDA),
    Case(tm.OptimisticAdam, {"betas": BETAS}),
    Case(tm.ClairvoyantEG, {"inner_steps": 3}),
]
VARIED = [
    Case(tm.ExtraGradient, {"momentum": 0.5, "weight_decay": 0.1, "update_scale": 0.7}),
    Case(tm.ExtraGradient, {"prox": shrink, "update_scale": 1.3}),
    Case(tm.ExtraGradient, {"prox": prox.EntropicSimplex()}),
    Case(tm.ExtraAdam, {"betas": BETAS, "amsgrad": True, "weight_decay": 0.1, "prox": BOX}),
    Case(tm.ExtraAdam, {"betas": BETAS, "weight_decay": 0.1, "decoupled_weight_decay": True}),
    Case(tm.OptimisticGDA, {"optimism": 0.4, "weight_decay": 0.1}),
    Case(tm.OptimisticGDA, {"prox": shrink, "optimism": 0.4}),
    Case(tm.OptimisticGDA, {"optimism": 0.0, "prox": BOX}),
    Case(tm.OptimisticAdam, {"betas": BETAS, "amsgrad": True, "optimism": 2.0, "eps": 0.01}),
    Case(tm.OptimisticAdam, {"betas": BETAS, "weight_decay": 0.1, "prox": shrink}),
    Case(tm.OptimisticAdam, {"betas": BETAS, "weight_decay": 0.1, "decoupled_weight_decay": True}),
    Case(tm.OptimisticMWU, {"optimism": 0.8}),
    Case(tm.ClairvoyantEG, {"inner_steps": 4, "weight_decay": 0.1, "prox": shrink}),
    Case(tm.ClairvoyantEG, {"inner_steps": 2, "prox": prox.EntropicSimplex()}),
]
NORMALIZED = [
    Case(tm.ExtraGradient, {"normalize": True, "momentum": 0.5, "update_scale": 2.0}),
    Case(tm.ExtraGradient, {"normalize": True, "prox": shrink}),
    Case(tm.OptimisticGDA, {"normalize": True}),
    Case(tm.OptimisticGDA, {"normalize": True, "weight_decay": 0.1, "prox": shrink}),
    Case(tm.ClairvoyantEG, {"normalize": True, "inner_steps": 3, "prox": BOX}),
]
ALTERNATING = [Case(tm.OGAProx), Case(tm.OGAProx, {"normalize": True, "theta": 0.5})]
HOOKED = [
    Case(tm.OGAProx, {"coupling_prox": coupling, "strong_concavity": 2.0, "prox": shrink}),
    Case(tm.ProximalPoint, {"resolvent": resolvent}),
]
IMPLICIT = [
    Case(tm.ClairvoyantEG, {"inner_steps": 4, "history": 2, "prox": BOX}),
    Case(tm.ClairvoyantAdam, {"inner_steps": 4}),
]
WITH_REFERENCE = PLAIN + VARIED + NORMALIZED
SHARPNESS = [
    Case(SharpnessAwareSGD, {"momentum": 0.5, "nesterov": True}),
    Case(SharpnessAwareAdam, {"betas": BETAS, "adaptive": True, "rho": 0.5}),
]
OTHERS = [Case(NegativeMomentum), *SHARPNESS]
ALL = WITH_REFERENCE + ALTERNATING + HOOKED + IMPLICIT + OTHERS
# One case for each class, for the checks that are slow.
EACH = [*PLAIN, Case(tm.OptimisticMWU), *HOOKED, *IMPLICIT, *OTHERS]
EACH += [NORMALIZED[2], ALTERNATING[1]]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def loss_of(x, y):
    return (x * y.flip(0)).sum() + (x * x).sum() / 4 - (y**4).sum() / 8


def gradients_of(x, y):
    return [y[::-1] + x / 2, x[::-1] - y**3 / 2]


class Game:
    """A case's optimizer on `loss_of`."""

    def __init__(self, case, dtype=torch.float64, device="cpu", seed=0, **overrides):
        start = torch.randn(2, 4, 3, generator=torch.Generator().manual_seed(seed), dtype=dtype)
        start = start.softmax(-1) if case.entropic else start / 2
        self.x, self.y = (part.to(device, copy=True).requires_grad_() for part in start)
        self.case, self.opt = case, case.build([self.x], [self.y], **overrides)

    def closure(self):
        self.opt.zero_grad()
        loss = loss_of(self.x, self.y)
        loss.backward()
        return loss

    def run(self, stages):
        for _ in range(stages):
            self.closure()
            self.opt.step()
        return self

    def points(self):
        return [self.x.detach().clone(), self.y.detach().clone()]

    def snapshot(self):
        return self.points(), copy.deepcopy(self.opt.state_dict())


def through_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_identical(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        assert_identical(list(first.values()), [second[key] for key in first])
    elif isinstance(first, list | tuple):
        for this, that in zip(first, second, strict=True):
            assert_identical(this, that)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    else:
        assert first == second


def assert_near(actual, expected, tolerance=1e-10):
    for this, that in zip(actual, expected, strict=True):
        this, that = (torch.as_tensor(t).detach().cpu().double() for t in (this, that))
        torch.testing.assert_close(this, that, rtol=0, atol=tolerance)


class Writer:
    """Collects what a SummaryWriter would write, as {tag: {step: value}}."""

    def __init__(self):
        self.scalars = {}

    def add_scalar(self, tag, value, step):
        self.scalars.setdefault(tag, {})[step] = value


STOCK = [Case(torch.optim.SGD), Case(torch.optim.Adam)]
FOLLOWED = EACH + STOCK


class Accompanied(Game):
    def __init__(self, case, dtype=torch.float64):
        super().__init__(case, dtype)
        self.writer, self.lookahead = Writer(), tm.Lookahead(self.opt, 2)
        monitor = tm.ConvergenceMonitor(self.opt, self.writer, every=3)
        self.parts = [self.opt, tm.IterateAverage(self.opt), monitor, self.lookahead]

    def run(self, stages):
        for _ in range(stages):
            if not getattr(super().run(1).opt, "stage", 0):
                self.lookahead.step()
        return self

    def snapshot(self):
        return self.points(), [copy.deepcopy(part.state_dict()) for part in self.parts]

    def load(self, snapshot):
        (self.x.data, self.y.data), states = snapshot
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)
        return self
