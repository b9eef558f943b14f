"""What people do with stock optimizers, on every optimizer and companion of ours."""

import copy
from collections import defaultdict
from contextlib import contextmanager

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, prune

import torch_minmax as tm
from cases import (
    ALL,
    ALTERNATING,
    EACH,
    FOLLOWED,
    PLAIN,
    STOCK,
    Accompanied,
    Case,
    Game,
    assert_identical,
    assert_near,
    loss_of,
    over,
    through_file,
)

AUTO = Case(lambda groups, lr: tm.AutoExtraGradient(groups))


def iterate(game, count):
    for _ in range(count):
        game.opt.step(game.closure)
    return game.points()


# What torch accepts.


@pytest.mark.filterwarnings("ignore:.*duplicate")
@over([*EACH, AUTO])
def test_a_parameter_that_is_listed_twice_counts_once(case):
    game = Game(case)
    game.opt = case.build([("a", game.x), ("b", game.x)], [("c", game.y)])
    assert_identical(iterate(game, 3), iterate(Game(case), 3))
    assert game.opt.param_groups[0]["param_names"] == ["a"]


@pytest.mark.filterwarnings("ignore:.*duplicate")
def test_adams_checkpoint_with_a_parameter_listed_twice():
    x, y = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(3))
    adam, ours = torch.optim.Adam([x, x, y]), tm.ExtraAdam([x, x, y])
    x.grad, y.grad = torch.ones(2), torch.ones(3)
    adam.step()
    ours.load_state_dict(adam.state_dict())
    assert_identical(ours.state[y]["exp_avg"], adam.state[y]["exp_avg"])


@over([*EACH, AUTO])
def test_a_reset_with_the_state_alone_keeps_the_companions(case):
    game, fresh = Game(case), Game(case)
    iterate(game, 4)
    if case is not AUTO:
        game.run(1)
    average, fresh.x.data, fresh.y.data = tm.IterateAverage(game.opt), *game.points()
    game.opt.__setstate__({"state": defaultdict(dict)})
    assert_identical(iterate(game, 3), iterate(fresh, 3))
    assert average.state_dict()["masses"][0] > 1


@over([*EACH, AUTO])
def test_sparse_gradients_take_the_dense_steps(case):
    game = Game(case)

    def closure():
        game.closure()
        game.y.grad = game.y.grad.to_sparse()

    for _ in range(4):
        game.opt.step(closure)
    assert_near(game.points(), iterate(Game(case), 4))


@over(PLAIN[:4])
def test_a_checkpoint_keeps_keys_and_state_that_the_user_added(case):
    game = Game(case)
    game.opt = case.method([{"params": [game.x], "dim": "width", "history": [1.0]}], lr=0.1)
    game.run(2).opt.state[game.x].update(visits=3, scale=torch.ones(1))
    game.opt.load_state_dict(through_file(game.opt.state_dict()))
    assert_identical([game.opt.state[game.x][k] for k in ("visits", "scale")], [3, torch.ones(1)])


# Ambient settings.


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


AMBIENT = {
    "device": lambda: torch.device("meta"),
    "dtype": lambda: default_dtype(torch.bfloat16),
    "autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
}
MIXING = torch.full((3, 3), 1 / 3)
MULTIPLYING = [
    Case(tm.OptimisticGDA, {"prox": tm.prox.SpectralBall(0.5)}),
    Case(tm.ExtraAdam, {"prox": lambda z, step: z @ MIXING}),
    Case(tm.OptimisticAdam, {"capturable": True, "prox": tm.prox.Box(-torch.ones(3), 1)}),
    Case(tm.ProximalPoint, {"resolvent": tm.prox.affine_resolvent(torch.ones(24, 24))}),
    Case(tm.OGAProx, {"coupling_prox": tm.prox.linearized(lambda x, y: (x[0] @ y[0].T).sum())}),
]


@over([*ALL, *STOCK, *MULTIPLYING])
@pytest.mark.parametrize("ambient", AMBIENT)
def test_no_ambient_setting_changes_a_step_or_a_companion(case, ambient):
    game, plain = Accompanied(case, torch.float32), Accompanied(case, torch.float32)
    for _ in range(3 * case.stages):
        game.closure()
        if case in STOCK:
            game.opt.step()
        with AMBIENT[ambient]():
            if case not in STOCK:
                game.opt.step()
            if not getattr(game.opt, "stage", 0):
                game.lookahead.step()
            for part in game.parts[case in STOCK :]:
                part.load_state_dict(part.state_dict())
            with game.parts[1].applied():
                pass
    assert_identical(game.run(4).snapshot(), plain.run(3 * case.stages + 4).snapshot())
    assert game.writer.scalars == plain.writer.scalars


@over([*EACH, AUTO])
def test_the_closure_runs_with_the_callers_autocast_and_default_device(case):
    game, seen = Game(case, torch.float32), set()

    def closure():
        seen.add(((game.x @ game.y.T).dtype, torch.ones(1).device.type))
        game.closure()

    with torch.autocast("cpu"), torch.device("meta"):
        game.opt.step(closure)
    assert seen == {(torch.bfloat16, "meta")}
    assert_identical(game.points(), iterate(Game(case, torch.float32), 1))


@pytest.mark.parametrize("ambient", AMBIENT)
def test_no_ambient_setting_changes_a_prox(ambient):
    def results():
        p = tm.prox
        sets = p.SpectralBall(1), p.Simplex(), p.L1Ball(1), p.Polyhedron(rows, rows[:, 0])
        sets += p.Halfspace(z, -1), p.BoxHyperplane(-1, 1, z, 0.5), p.Box(-z.abs() / 2, 1)
        return [operator(z) for operator in sets] + p.affine_resolvent(rows.T @ rows)([z], 1.0)

    z, rows = torch.randn(3, 3), torch.randint(3, (2, 9)).float()
    with AMBIENT[ambient]():
        found = results()
    assert_identical(found, results())


def test_parameters_that_were_made_in_inference_mode():
    with torch.inference_mode():
        x = torch.zeros(2)
        optimizer, x.grad = tm.ExtraGradient([x], 0.5), torch.ones(2)
        for _ in range(8):
            optimizer.step()
    assert x.tolist() == [-2, -2]


# Other optimizers of the same parameters.


@over([c for c in EACH if c.stages > 1 and "prox" not in c.options and c not in ALTERNATING])
@pytest.mark.parametrize("other", [*PLAIN, *STOCK], ids=lambda case: case.name)
def test_the_updates_of_two_optimizers_add_up(case, other):
    gradients = torch.randn(2, 12, 4, dtype=torch.float64)

    def moved(*owners):
        x = torch.zeros(4, dtype=torch.float64)
        optimizers = {index: (case, other)[index].build([x], []) for index in owners}
        for count in range(12):
            for index, optimizer in optimizers.items():
                x.grad = gradients[index, count]
                first = hasattr(optimizer, "extrapolation") and count % 4 == 0
                optimizer.extrapolation() if first else optimizer.step()
        return x

    assert_near([moved(0, 1)], [moved(0) + moved(1)])


def test_updates_through_lookahead_and_wrappers_add_up():
    class Wrapper(torch.optim.Optimizer):
        def __init__(self, inner):
            super().__init__(inner.param_groups, {})
            self.optimizer = inner

        def step(self):
            self.optimizer.step()

    x = torch.zeros(1)
    x.grad, ours = torch.ones(1), Wrapper(tm.ExtraGradient([x], 1.0))
    other = Wrapper(torch.optim.SGD([x], 10.0))
    lookahead = tm.Lookahead(other, period=1, alpha=0.5)
    for stepper in ours, other, lookahead, ours:
        stepper.step()
    assert x.item() == -1 - 10 / 2


# A scaler that does not pass itself to the step.


@over(EACH)
def test_a_scaled_closure_takes_the_unscaled_step(case):
    game, scaler = Game(case, torch.float32), torch.amp.GradScaler("cpu", 4.0)
    scaler.scale(game.x)
    scaler.step(game.opt, lambda: scaler.scale(loss_of(game.x, game.y)).backward())
    assert_identical(game.points(), iterate(Game(case, torch.float32), 1))


# Models that are not plain.


def with_a_cache(layer):
    layer.register_forward_hook(lambda module, _, output: vars(module).update(last=[output]))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@over([case for case in FOLLOWED if not case.entropic])
@pytest.mark.parametrize(
    "change",
    [
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        nn.utils.parametrizations.weight_norm,
        lambda layer: prune.l1_unstructured(layer, "weight", 2),
        with_a_cache,
    ],
)
def test_a_copy_of_a_module_with_computed_tensors(case, change):
    layer, inputs = nn.Linear(3, 3), torch.randn(5, 3)
    change(layer)
    first, *others = layer.parameters()
    optimizer = case.build([first], others)
    average = tm.IterateAverage(optimizer, 0.9, params=layer)
    for _ in range(3):
        optimizer.zero_grad()
        optimizer.step(lambda: layer(inputs).square().sum().backward())
    before = parameters_to_vector(layer.parameters())
    served = copy.deepcopy(average.copy_of(layer)).eval()
    weight = served.weight.clone()
    with average.applied():
        assert_near([served(inputs), weight], [layer.eval()(inputs), layer.weight], 1e-6)
    assert_identical(parameters_to_vector(layer.parameters()), before)
