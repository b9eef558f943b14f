"""`metrics.worst_case` finds the best response, and leaves the run as it was."""

import copy
import itertools
import math
import random
import warnings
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

QUIET = pytest.mark.filterwarnings("error::RuntimeWarning")
# Six steps are enough to test side effects, but not to reach a best response.
FEW_STEPS = pytest.mark.filterwarnings("ignore:.*worst_case")


@pytest.mark.parametrize("as_module", [False, True])
@QUIET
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


@FEW_STEPS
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


@FEW_STEPS
def test_the_value_depends_on_the_weights_and_not_on_the_random_state():
    gan = Gan()
    first = gan.measure()
    torch.rand(3), random.random(), np.random.rand()
    assert gan.measure() == first


@pytest.mark.parametrize("lr", [1e3, 1e30])
def test_a_response_that_diverges_does_not_spoil_the_value(lr):
    y = torch.zeros(1, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="lower lr"):
        value = worst_case(lambda: (y.exp() - 2 * y).sum(), y, lr=lr)
    assert -1 <= value <= 2 * math.log(2) - 2 + 1e-6


@pytest.mark.parametrize("kind", [lambda t: t, int, np.float32, np.float64, np.atleast_1d])
@QUIET
def test_held_out_gives_the_checks(kind):
    y = torch.zeros((), requires_grad=True)
    value = worst_case(lambda: (y - 1) ** 2, y, held_out=lambda: kind((y.detach() + 1) ** 2))
    assert value == -1 and type(value) is float


@pytest.mark.parametrize(
    "loss, options, message",
    [
        (lambda gan: gan.loss().detach(), {}, "does not depend"),
        (lambda gan: gan.generator(torch.randn(4, 2)).sum(), {}, "does not depend"),
        (lambda gan: gan.critic(torch.randn(4, 2)), {}, "scalar"),
        (Gan.loss, {"steps": 0}, "steps"),
        (Gan.loss, {"held_out": lambda: np.ones(2)}, r"held_out.*shape \(2,\)"),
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


@QUIET
def test_on_each_device_it_finds_the_best_critic_and_restores_the_run(device):
    """Between N(1, 1) and N(−1, 1) the best score is 2x, whose loss is known by quadrature."""
    critic, generator = nn.Linear(1, 1).to(device), nn.BatchNorm1d(1).to(device)
    critic.weight.data.fill_(1.8), critic.bias.data.zero_()

    def loss():
        real, noise = torch.randn(2, 1024, 1, device=device)
        return (softplus(-critic(real + 1)) + softplus(critic(generator(noise) - 1))).mean()

    def state():
        random_state = torch.get_rng_state() if device == "cpu" else torch.cuda.get_rng_state()
        return copy.deepcopy([critic.state_dict(), generator.state_dict(), random_state])

    before, grid = state(), torch.linspace(-8, 8, 2001)
    density = (-grid.square() / 2).exp() / math.sqrt(2 * math.pi)
    best = 2 * torch.trapezoid(softplus(-2 * (grid + 1)) * density, grid).item()
    assert worst_case(loss, critic) == pytest.approx(-best, abs=0.02)
    assert_identical(state(), before)


@pytest.mark.parametrize("in_gradient_only", [False, True])
def test_a_batch_that_is_not_finite_is_skipped_and_reported(in_gradient_only):
    y, calls = torch.zeros((), requires_grad=True), itertools.count()

    def loss():
        poison = math.nan if next(calls) % 20 == 3 else 0.0
        hidden = torch.where(y > 9, y * poison, 0) if in_gradient_only else poison
        return y**2 / 2 - 0.2 * y + hidden

    with pytest.warns(RuntimeWarning, match="not finite") as caught:
        value = worst_case(loss, y, held_out=lambda: y**2 / 2 - 0.2 * y)
    assert value == pytest.approx(0.02, rel=1e-3) and caught[0].filename == __file__


@pytest.mark.parametrize("unit", [1e-12, 1, 1e6])
@pytest.mark.parametrize("x", [1e-9, 0.05, 0.3, 1, 5, 1e4])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_value_is_near_the_maximum_or_comes_with_a_warning(unit, x, noise):
    y = torch.zeros((), requires_grad=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = worst_case(lambda: unit * (y**2 / 2 - x * y * (1 + noise * torch.randn(()))), y)
    assert bool(caught) != (value == pytest.approx(unit * x**2 / 2, rel=0.15, abs=0))


@QUIET
def test_the_units_of_the_loss_do_not_matter():
    y = torch.zeros((), requires_grad=True)
    assert 1e12 * worst_case(lambda: 1e-12 * (y**2 / 2 - 0.2 * y), y) == pytest.approx(0.02, 1e-3)


@pytest.mark.parametrize("start, constant", [(0, 1e4), (1e6, 0)])
def test_a_large_constant_or_a_large_start_does_not_hide_that_it_has_not_arrived(start, constant):
    y = torch.tensor(float(start), requires_grad=True)
    with pytest.warns(RuntimeWarning, match="far from its best response"):
        worst_case(lambda: (y - start - 3) ** 2 + constant, y)


@QUIET
def test_data_in_tiny_units_or_far_from_zero_do_not_pass_for_a_perfect_generator():
    critic = nn.Sequential(nn.Linear(1, 8), nn.ReLU(), nn.Linear(8, 1))

    def measure(unit, shift, offset=0):
        def loss():
            real, fake = offset + unit * torch.randn(2, 128, 1)
            return (softplus(-critic(real)) + softplus(critic(fake + unit * shift))).mean()

        return worst_case(loss, critic, steps=40)

    assert measure(unit=1, shift=0) == pytest.approx(-math.log(4), abs=0.02)
    with pytest.warns(RuntimeWarning, match="scale the data"):
        measure(unit=1e-3, shift=2)
    with pytest.warns(RuntimeWarning, match="mean of 0"):
        measure(unit=1, shift=2, offset=100)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        measure(unit=0.05, shift=-20, offset=1)  # Each batch is narrow, but the two lie apart.
    assert not any("mean of 0" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "closure", ["fresh", "one batch", "one real batch", "collapsed", "discrete"]
)
def test_a_batch_that_the_critic_could_learn_by_heart_is_reported(closure):
    critic, batches = (
        nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 1)),
        torch.randn(2, 32, 8),
    )

    def loss():
        real = batches[0, torch.randperm(32)] if closure.startswith("one") else torch.randn(32, 8)
        real = torch.eye(8)[torch.randint(8, (32,))] if closure == "discrete" else real
        fakes = {"one batch": batches[1], "collapsed": torch.zeros(32, 8)}
        scores = critic(torch.cat([real, fakes.get(closure, torch.randn(32, 8))]))
        return (softplus(-scores[:32]) + softplus(scores[32:])).mean()

    for options in {}, {"held_out": loss}:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            worst_case(loss, critic.parameters(), steps=4, **options)
        is_told = any("same batch" in str(each.message) for each in caught)
        assert is_told == (closure.startswith("one") and not options)


class Awkward(nn.Module):
    """Has buffers that cannot be written to, and others that it replaces, grows and adds."""

    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.ones(1).expand(2))
        with torch.inference_mode():
            self.register_buffer("frozen", torch.zeros(2))
        self.register_buffer("bank", torch.zeros(0, 2))
        self.norm, self.calls = nn.BatchNorm1d(2), 0

    def forward(self, rows):
        self.calls += 1
        self.bank = torch.cat([self.bank, rows[:1].detach()])
        self.register_buffer("latest", rows.detach())
        return self.norm(rows * self.scale + self.frozen)


@FEW_STEPS
@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: torch.compile(m, backend="eager")])
@pytest.mark.filterwarnings("error::UserWarning")
def test_modules_that_were_not_listed_are_as_before(wrap):
    generator, critic, multipliers = Awkward(), nn.Linear(2, 1), tm.Multipliers(1, lr=0.1)
    called = wrap(generator)

    def loss():
        score = critic(called(torch.randn(8, 2) + 3)).mean()
        critic.eval()
        return score.square() + multipliers(score + 5)

    modules = nn.ModuleList([generator, critic, multipliers])
    before, bank = copy.deepcopy(modules.state_dict()), generator.bank
    worst_case(loss, critic.parameters(), steps=4)
    assert_identical(modules.state_dict(), before)
    assert generator.calls == 0 and generator.bank is bank and critic.training


def test_repeatable_restores_beside_buffers_that_cannot_be_written_to():
    module = Awkward()
    closure = tm.repeatable(lambda: module(torch.randn(8, 2)), module)
    closure(), closure()
    assert module.norm.num_batches_tracked == 1
