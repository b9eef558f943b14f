"""`backward`, `repeatable`, the average, Lookahead, the monitor, the metrics and the step sizes."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import (
    EACH,
    PLAIN,
    Case,
    Game,
    Writer,
    assert_identical,
    assert_near,
    gradients_of,
    over,
    through_file,
)
from torch_minmax import metrics, prox, stepsizes

STOCK = [Case(torch.optim.SGD), Case(torch.optim.Adam)]
FOLLOWED = EACH + STOCK


def test_backward_gives_each_player_its_own_gradient_and_accumulates():
    generator, critic, scale = nn.Linear(2, 3), nn.Linear(3, 1), torch.ones((), requires_grad=True)
    critic.bias.requires_grad_(False)
    score = scale * critic(generator(torch.randn(5, 2)))
    losses = score.mean(), score.square().mean(), score.sin().sum()
    owned = list(generator.parameters()), [critic.weight], [scale]
    expected = [
        2 * gradient
        for loss, params in zip(losses, owned, strict=True)
        for gradient in torch.autograd.grad(loss, params, retain_graph=True)
    ]
    for keep in True, False:
        players = generator, critic.parameters(), scale
        tm.backward(*zip(losses, players, strict=True), retain_graph=keep)
    assert_near([param.grad for params in owned for param in params], expected, 1e-6)
    with pytest.raises(RuntimeError, match="second time"):
        tm.backward((losses[0], generator))


@pytest.mark.parametrize(
    "second, message",
    [
        (lambda y: y.sum(), "must be a pair"),
        (lambda y: (y, y), "scalar"),
        (lambda y: (y.sum().detach(), y), "no graph"),
        (lambda y: (y.sum(), iter([])), "no parameters"),
        (lambda y: (y.sum(), 3), "must be a module"),
    ],
)
def test_backward_checks_every_pair_first(second, message):
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    with pytest.raises((TypeError, ValueError), match=message):
        tm.backward((x.sum(), x), second(y))
    assert x.grad is None


def test_repeatable_holds_noise_and_buffers():
    layer = nn.utils.parametrizations.spectral_norm(nn.Linear(3, 3))
    model, losses = nn.Sequential(nn.BatchNorm1d(3), layer, nn.Dropout()), []
    once = copy.deepcopy(model)

    def closure(model=model):
        losses.append(model(torch.randn(8, 3)).square().sum())
        losses[-1].backward()

    torch.manual_seed(1)
    tm.ClairvoyantEG(model.parameters(), 0.0, inner_steps=3).step(tm.repeatable(closure, model))
    following = torch.rand(1)
    torch.manual_seed(1)
    closure(once)
    assert losses == [losses[0]] * 4
    assert_identical([model.state_dict(), following], [once.state_dict(), torch.rand(1)])


@over(FOLLOWED)
@pytest.mark.parametrize("decay", [None, 0.8])
def test_average_against_its_weights(case, decay):
    if case.method is tm.OGAProx:  # whose own weights test_theorems.py checks
        case = Case(tm.OGAProx, {**case.options, "strong_concavity": 0})
    game, twin, seen = Game(case), Game(case), []
    average = tm.IterateAverage(game.opt, decay)
    for _ in range(6):
        game.opt.step(game.closure)
        midpoint = twin.run(case.stages - 1).points()
        of_midpoints = decay is None and hasattr(case.method, "extrapolation")
        seen.append(np.array(midpoint if twin.run(1) and of_midpoints else twin.points()))
        weights = (decay or 1.0) ** np.arange(len(seen))[::-1]
        with average.applied():
            assert_near(game.points(), np.average(seen, 0, weights))
        assert_identical(game.points(), twin.points())


def test_average_weights_do_not_overflow():
    game = Game(Case(tm.OGAProx, {"coupling_prox": lambda xs, *_: [xs[0] + 1], "theta": 0.01}, 0.0))
    average = tm.IterateAverage(game.opt, params=game.x)
    last = game.run(200).points()
    with average.applied():
        assert_near(game.points(), [last[0] - 1 / 99, last[1]])


def test_applied_restores_after_an_error_and_refuses_a_step():
    game = Game(PLAIN[2], torch.bfloat16)
    average = tm.IterateAverage(game.opt)
    before = game.run(5).snapshot()
    with pytest.raises(RuntimeError, match="cannot step inside"), average.applied():
        game.run(1)
    assert_identical(game.snapshot(), before)


def test_companions_adopt_a_group_that_joins_later():
    game, z = Game(PLAIN[2]), torch.zeros(1, requires_grad=True)
    average, lookahead = tm.IterateAverage(game.opt), tm.Lookahead(game.opt, 3)
    game.run(2).opt.add_param_group({"params": [z], "lr": 1.0})
    for _ in range(3):
        z.grad = -torch.ones(1)
        game.opt.step()
        lookahead.step()
    assert z.item() == 2  # halfway from 1 to 3
    with average.applied():
        assert z.item() == 2  # the mean of 1, 2 and 3


@pytest.mark.parametrize("method", [torch.optim.SGD, tm.ExtraGradient, tm.OptimisticGDA])
def test_lookahead_against_the_formula(method):
    games = [Game(Case(method), seed=seed) for seed in range(2)]
    twins, lookahead = copy.deepcopy(games), tm.Lookahead([g.opt for g in games], 3, 0.25)
    slow = [point for game in games for point in game.points()]
    for count in range(1, 10):
        for game in games + twins:
            game.opt.step(game.closure)
        lookahead.step()
        fast = [param.data for twin in twins for param in (twin.x, twin.y)]
        if count % 3 == 0:
            slow = [z.copy_(s + 0.25 * (z - s)).clone() for s, z in zip(slow, fast, strict=True)]
        assert_near([point for game in games for point in game.points()], fast)


def test_lookahead_moves_the_center_of_the_constrained_optimistic_form():
    """With a prox that does nothing, the two forms are one method."""
    games = Game(PLAIN[2]), Game(PLAIN[2], prox=lambda z, step: z)
    for game in games:
        lookahead = tm.Lookahead(game.opt, 3)
        for _ in range(10):
            game.run(1)
            lookahead.step()
    assert_near(games[0].points(), games[1].points())

    game = Game(Case(tm.OptimisticMWU))
    lookahead = tm.Lookahead(game.opt, 1, 0.01)
    game.run(20)
    lookahead.step()
    jumped = game.points()
    assert_near(game.run(1).points(), jumped, 0.02)


def test_lookahead_refuses_the_middle_of_an_iteration():
    game = Game(PLAIN[0]).run(1)
    with pytest.raises(RuntimeError, match="middle of an iteration"):
        tm.Lookahead(game.opt).step()


@over(FOLLOWED)
@pytest.mark.parametrize("with_closure", [False, True])
def test_monitor_values(case, with_closure):
    game, twin, writer = Game(case), Game(case), Writer()
    game.opt.param_groups[1]["name"] = "critic"
    tm.ConvergenceMonitor(game.opt, writer, every=3)
    points = [twin.points()] + [twin.run(case.stages).points() for _ in range(7)]
    for _ in range(7):
        game.opt.step(game.closure) if with_closure else game.run(case.stages)
    assert_identical(game.points(), points[7])

    old, new = (np.array(gradients_of(*np.array(points[k]))) * [[[1]], [[-1]]] for k in (4, 5))
    cosine = (old * new).sum() / np.linalg.norm(old) / np.linalg.norm(new)
    expected = {
        "gradient_norm/player0": np.linalg.norm(new[0]),
        "gradient_norm/critic": np.linalg.norm(new[1]),
        "step_length/critic": (points[6][1] - points[5][1]).norm().item(),
        "lr/player0": case.lr,
        "convergence/rotation_degrees": math.degrees(math.acos(cosine)),
        "cost/gradient_evaluations": 6 * case.stages,
        "cost/inner_steps": case.stages,
    }
    if case in PLAIN + STOCK:
        expected["convergence/residual"] = np.linalg.norm(new)
    assert {tag: writer.scalars[tag][6] for tag in expected} == pytest.approx(expected)
    assert all(list(by_step) == [3, 6] for by_step in writer.scalars.values())


def test_monitor_does_no_tensor_work_between_logs():
    def operations(monitored):
        game = Game(PLAIN[1])
        if monitored:
            tm.ConvergenceMonitor(game.opt, Writer(), every=5)
        game.run(10)
        with torch.profiler.profile() as profile:
            game.run(6)
        return sorted(event.name for event in profile.events() if event.name.startswith("aten"))

    assert operations(True) == operations(False)


@pytest.mark.parametrize("method, count", [(torch.optim.SGD, 1), (tm.OptimisticGDA, 0)])
def test_monitor_warns_once_when_a_run_diverges(method, count):
    x, y = (torch.ones((), requires_grad=True) for _ in range(2))
    optimizer = method([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.3)
    tm.ConvergenceMonitor(optimizer, None, every=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(150):
            optimizer.zero_grad()
            (x * y).backward()
            optimizer.step()
    assert sum("diverging" in str(warning.message) for warning in caught) == count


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


@over([PLAIN[1], EACH[6], STOCK[1]])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_companions_resume_and_copy_bit_exactly(case, dtype):
    total = 6 * case.stages
    unbroken = Accompanied(case, dtype).run(total)
    for done in range(total):
        first = Accompanied(case, dtype).run(done)
        loaded = Accompanied(case, dtype).load(through_file(first.snapshot()))
        for resumed in loaded, copy.deepcopy(first):
            assert_identical(resumed.run(total - done).snapshot(), unbroken.snapshot())
            for tag, by_step in unbroken.writer.scalars.items():
                assert resumed.writer.scalars[tag][6] == by_step[6]


@pytest.mark.parametrize("index", [1, 2, 3])
def test_a_companion_refuses_a_foreign_state(index):
    game, other = Accompanied(PLAIN[2]).run(2), Accompanied(PLAIN[2])
    other.x.data, other.y.data = other.x.data[:2], other.y.data[:2]
    other.lookahead = other.parts[3] = tm.Lookahead(other.opt)
    before, part = game.snapshot(), game.parts[index]
    for state in game.parts[index - 1].state_dict(), other.run(2).parts[index].state_dict():
        with pytest.raises(ValueError, match="state_dict"):
            part.load_state_dict(state)
    assert_identical(game.snapshot(), before)


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda opt: tm.IterateAverage(opt, 1.0), "decay"),
        (lambda opt: tm.IterateAverage(nn.Linear(1, 1)), "optimizer"),
        (lambda opt: tm.IterateAverage(opt, params=torch.ones(1)), "params"),
        (lambda opt: tm.Lookahead(opt, 0), "period"),
        (lambda opt: tm.Lookahead(opt, alpha=math.nan), "alpha"),
        (lambda opt: tm.Lookahead([opt, opt]), "optimizers"),
        (lambda opt: tm.ConvergenceMonitor(opt, "runs"), "writer"),
        (lambda opt: tm.ConvergenceMonitor(opt, None, 0), "every"),
        (lambda opt: stepsizes.extra_gradient(0), "lipschitz"),
        (lambda opt: stepsizes.ogaprox(1, nu=-1), "nu"),
        (lambda opt: metrics.duality_gap(torch.ones(2, 3), torch.ones(3), torch.ones(2)), "row"),
    ],
)
def test_bad_arguments(make, name):
    with pytest.raises((TypeError, ValueError), match=name):
        make(Game(PLAIN[0]).opt)


def test_residual_with_a_constraint_a_sign_and_decay():
    x = torch.tensor([0.0, 1.0], requires_grad=True)
    optimizer = tm.ExtraGradient([x], 0.1, maximize=True, weight_decay=1, prox=prox.NonNegative())
    with pytest.raises(RuntimeError, match="call backward"):
        metrics.residual(optimizer)
    x.grad = torch.tensor([-5.0, 4.0])
    assert metrics.residual(optimizer, step=0.5) == 1.5


def test_estimate_lipschitz_finds_the_hessians_norm_and_leaves_no_trace():
    game = Game(PLAIN[0])
    matrix = torch.randn(12, 12, dtype=torch.float64)
    before = game.points()
    estimate = stepsizes.estimate_lipschitz(
        lambda: (game.x.flatten() @ matrix @ game.y.flatten()).backward(), [game.x, game.y]
    )
    assert estimate == pytest.approx(torch.linalg.matrix_norm(matrix, 2).item(), rel=0.01)
    assert_identical([game.points(), game.x.grad], [before, None])


def test_clairvoyant_tolerance_ends_the_loop_and_warns_when_it_cannot():
    def calls(lr):
        x, seen = torch.ones(2, dtype=torch.float64, requires_grad=True), []
        optimizer = tm.ClairvoyantEG([x], lr, inner_steps=30, tol=1e-3)
        optimizer.step(lambda: seen.append((x @ x / 2).backward()))
        return len(seen), x[0].item()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert calls(0.5) == (11, pytest.approx(2 / 3, abs=1e-3))  # 0.5¹⁰ is the first under tol
    with pytest.warns(RuntimeWarning, match="lr is too large"):
        assert calls(1.1)[0] == 30
