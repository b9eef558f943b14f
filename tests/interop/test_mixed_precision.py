"""GradScaler and autocast."""

import math

import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import EACH, PLAIN, Game, Writer, assert_identical, assert_near, loss_of, over


class Scaled(Game):
    """`overflows` holds the numbers of the gradient evaluations that are to overflow."""

    def __init__(self, case, device="cpu", overflows=(), clip=False):
        super().__init__(case, torch.float32, device)
        self.scaler = torch.amp.GradScaler(device, 2.0**10, growth_interval=2)
        self.overflows, self.clip, self.calls = overflows, clip, 0

    def closure(self):
        self.opt.zero_grad()
        self.scaler.scale(loss_of(self.x, self.y)).backward()
        if self.calls in self.overflows:
            self.y.grad[0, 0] = math.inf
        self.calls += 1
        if self.clip:
            self.scaler.unscale_(self.opt)
            nn.utils.clip_grad_norm_([self.x, self.y], 0.5)

    def run(self, stages):
        for _ in range(stages):
            self.closure()
            self.scaler.step(self.opt)
            self.scaler.update()
        return self

    def iterate_with_closure(self):
        self.scaler.scale(self.x)  # the scaler wants to have scaled something before its first step
        self.scaler.step(self.opt, self.closure)
        self.scaler.update()


def clipped(game, stages):
    for _ in range(stages):
        game.closure()
        nn.utils.clip_grad_norm_([game.x, game.y], 0.5)
        game.opt.step()
    return game


@over(EACH)
@pytest.mark.parametrize("clip", [False, True])
def test_a_scaled_run_takes_the_same_path(case, clip, device):
    plain = Game(case, torch.float32, device)
    expected = (clipped if clip else Game.run)(plain, 5 * case.stages).points()
    assert_identical(Scaled(case, device, clip=clip).run(5 * case.stages).points(), expected)
    game = Scaled(case, device, clip=clip)
    for _ in range(5):
        game.iterate_with_closure()
    assert_identical(game.points(), expected)


def is_finite(game):
    state = [v for entry in game.opt.state.values() for v in entry.values() if torch.is_tensor(v)]
    return all(tensor.isfinite().all() for tensor in [game.x, game.y, *state])


@over(EACH)
def test_an_overflow_at_any_stage_reaches_nothing_and_keeps_the_stage(case, device):
    for stage in range(case.stages):
        game = Scaled(case, device, overflows=[case.stages + stage])
        average = tm.IterateAverage(game.opt)
        iterate = game.run(case.stages).points()
        scale = game.run(stage).scaler.get_scale()
        game.run(1)
        assert game.opt.stage == (stage + 1) % case.stages
        assert game.scaler.get_scale() == scale / 2
        assert_identical(game.points(), iterate)
        assert is_finite(game.run(2 * case.stages))
        with average.applied():
            assert is_finite(game)


@over(EACH)
def test_an_overflow_inside_a_closure_skips_the_iteration_and_tells_the_scaler(case, device):
    for stage in range(case.stages):
        game = Scaled(case, device, overflows=[stage])
        start = game.points()
        game.iterate_with_closure()
        assert (game.opt.stage, game.scaler.get_scale()) == (0, 2.0**9)
        assert_identical(game.points(), start)
        game.iterate_with_closure()
        assert is_finite(game)


def test_two_players_stay_in_step_when_one_overflows():
    x, y = (torch.ones(1, requires_grad=True) for _ in range(2))
    optimizers, scaler = [tm.ExtraAdam([x]), tm.ExtraAdam([y])], torch.amp.GradScaler("cpu")
    for count in range(6):
        scaler.scale(x * y).backward()
        y.grad *= math.inf if count in (0, 3) else 1
        for optimizer in optimizers:
            scaler.step(optimizer)
            optimizer.zero_grad()
        scaler.update()
        assert [optimizer.stage for optimizer in optimizers] == [(count + 1) % 2] * 2


def test_an_error_under_the_scaler_leaves_no_scale_behind():
    game = Scaled(PLAIN[0])
    game.closure()
    with pytest.raises(ZeroDivisionError):
        game.scaler.step(game.opt, lambda: 1 / 0)
    game.scaler.update(2.0**10)
    assert_identical(game.run(4).points(), Game(PLAIN[0], torch.float32).run(4).points())


@over(PLAIN)
def test_an_enclosing_autocast_sees_every_move(case, device):
    def train(cache):
        torch.manual_seed(0)
        model, inputs = nn.Linear(4, 4).to(device), torch.randn(8, 4).to(device)
        optimizer, losses = case.build([model.weight], [model.bias]), []
        average, lookahead = tm.IterateAverage(optimizer), tm.Lookahead(optimizer, 1)

        def closure():
            optimizer.zero_grad()
            losses.append(model(inputs).float().square().mean())
            losses[-1].backward()

        with torch.autocast(device, torch.bfloat16, cache_enabled=cache):
            for _ in range(3):
                optimizer.step(closure)
                closure()
                lookahead.step()
                closure()
                with average.applied():
                    closure()
        return losses

    assert_near(train(cache=True), train(cache=False), 0)


def test_auto_extragradient_refuses_a_scaler():
    x, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
    scaler.scale(x * x).backward()
    with pytest.raises(RuntimeError, match="without GradScaler"):
        scaler.step(tm.AutoExtraGradient([x]), lambda: None)


@over([*PLAIN, EACH[6]])
@pytest.mark.parametrize("with_closure", [False, True])
def test_float16_gradients_that_only_the_scale_keeps(case, with_closure):
    def run(dtype):
        x, y = (torch.ones(2, dtype=dtype, requires_grad=True) for _ in range(2))
        optimizer = case.build([x], [y], lr=0.1 if "betas" in case.options else 1e7)
        if case.method is tm.OGAProx:
            optimizer = tm.OGAProx(optimizer.param_groups, coupling_prox=lambda xs, *_: xs)
            optimizer.param_groups[1]["prox"] = None
        scaler, writer = torch.amp.GradScaler("cpu"), Writer()
        tm.ConvergenceMonitor(optimizer, writer, every=1)

        def closure():
            optimizer.zero_grad()
            scaler.scale(2e-8 * (x + y).float().sum()).backward()

        for _ in range(1 if with_closure else case.stages):
            closure()
            scaler.step(optimizer, *[closure] * with_closure)
            scaler.update()
        return [x, y, 1e7 * writer.scalars["gradient_norm/player1"][1]]

    assert_near(run(torch.float16), run(torch.float32), 2e-3)


def test_a_scaler_under_another_name_is_found():
    game = Scaled(PLAIN[1], clip=True)
    game.scaler = type("Renamed", (torch.amp.GradScaler,), {})("cpu", 2.0**10)
    game.iterate_with_closure()
    assert_identical(game.points(), clipped(Game(PLAIN[1], torch.float32), 2).points())
