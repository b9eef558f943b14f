"""`metrics.worst_case` finds the best response, and leaves the run as it was."""

import copy
import math
import random
from contextlib import nullcontext

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import softplus

import torch_minmax as tm
from cases import assert_identical
from torch_minmax.metrics import worst_case


@pytest.mark.parametrize("as_module", [False, True])
def test_a_quadratic_game_has_its_closed_form(as_module):
    x, curvatures, y = (
        torch.tensor([0.2, -0.1, 0.3]),
        torch.tensor([1.0, 4, 2]),
        nn.Linear(3, 1, False),
    )
    y.weight.data.zero_()

    def loss():
        return (curvatures * y.weight.square() / 2 - x * y.weight).sum()

    value = worst_case(loss, y if as_module else y.parameters())
    assert value == pytest.approx(float((x.square() / curvatures).sum() / 2), rel=1e-4)


class Gan(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0), random.seed(0), np.random.seed(0)
        self.generator = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 2))
        spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(2, 4))
        self.critic = nn.Sequential(spectral, nn.Dropout(0.1), nn.Tanh(), nn.Linear(4, 1))

    def loss(self):
        real = torch.randn(8, 2) + random.random() + np.random.rand()
        fake = self.generator(torch.randn(8, 2))
        return softplus(-self.critic(real)).mean() + softplus(self.critic(fake)).mean()

    def measure(self, loss=None):
        return worst_case(loss or self.loss, self.critic, self.generator, steps=6)


def interrupted(gan):
    calls = []

    def loss():
        if len(calls) == 19:
            raise KeyboardInterrupt
        return calls.append(1) or gan.loss()

    with pytest.raises(KeyboardInterrupt):
        gan.measure(loss)


def in_context(context):
    def measure(gan):
        with context():
            assert -2 < gan.measure() < 0

    return measure


def while_frozen(gan):
    gan.critic.requires_grad_(False)
    gan.measure()
    assert not any(param.requires_grad for param in gan.critic.parameters())
    gan.critic.requires_grad_(True)


CONTEXTS = nullcontext, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")


@pytest.mark.parametrize("method", [tm.ExtraAdam, torch.optim.Adam])
@pytest.mark.parametrize("measure", [*map(in_context, CONTEXTS), interrupted, while_frozen])
def test_a_run_with_it_equals_the_run_without_it(method, measure):
    def run(measure):
        gan = Gan()
        groups = [{"params": gan.critic.parameters()}, {"params": gan.generator.parameters()}]
        optimizer = method([groups[0], {**groups[1], "maximize": True}], 0.01)
        average = tm.IterateAverage(optimizer, params=gan)
        for _ in range(4):
            optimizer.zero_grad()
            loss = gan.loss()
            measure(gan)  # A graph is waiting for its backward pass.
            loss.backward()
            measure(gan)
            optimizer.step()
        return copy.deepcopy([part.state_dict() for part in (gan, optimizer, average)])

    assert_identical(run(measure), run(lambda gan: None))


def test_the_value_depends_on_the_weights_and_not_on_the_random_state():
    gan = Gan()
    first = gan.measure()
    torch.rand(3), random.random(), np.random.rand()
    assert gan.measure() == first


@pytest.mark.parametrize("lr", [1e3, 1e30])
def test_a_response_that_diverges_does_not_spoil_the_value(lr):
    y = torch.zeros(1, requires_grad=True)
    value = worst_case(lambda: (y.exp() - 2 * y).sum(), y, lr=lr)
    assert -1 <= value <= 2 * math.log(2) - 2 + 1e-6


def test_held_out_gives_the_checks():
    y = torch.zeros((), requires_grad=True)
    assert worst_case(lambda: (y - 1) ** 2, y, held_out=lambda: (y + 1) ** 2) == -1


@pytest.mark.parametrize(
    "loss, options, message",
    [
        (lambda gan: gan.loss().detach(), {}, "does not depend"),
        (lambda gan: gan.generator(torch.randn(4, 2)).sum(), {}, "does not depend"),
        (lambda gan: gan.critic(torch.randn(4, 2)), {}, "scalar"),
        (Gan.loss, {"steps": 0}, "steps"),
    ],
)
def test_bad_arguments_are_refused_and_change_nothing(loss, options, message):
    gan = Gan()
    with pytest.raises(ValueError, match=message):
        worst_case(lambda: loss(gan), gan.critic, gan.generator, **options)
    assert_identical(gan.state_dict(), Gan().state_dict())


@pytest.mark.filterwarnings("ignore")
def test_in_lightnings_validation_it_works_or_names_the_remedy():
    class Module(lightning.LightningModule):
        def validation_step(self, batch):
            values.append(self.gan.measure())
            with pytest.raises(RuntimeError, match="inference_mode=False"):
                scaled = 2 * batch
                self.gan.measure(lambda: self.gan.critic(scaled).mean())

    module, values = Module(), []
    module.gan = Gan()
    lightning.Trainer(accelerator="cpu", barebones=True).validate(module, [torch.ones(3, 2)])
    assert set(values) == {Gan().eval().measure()}
