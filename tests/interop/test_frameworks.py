"""Lightning and Accelerate follow the plain loop."""

import copy

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from torch import nn

import torch_minmax as tm
from cases import (
    ALL,
    BOX,
    EACH,
    HOOKED,
    IMPLICIT,
    PLAIN,
    SHARPNESS,
    Case,
    Game,
    Writer,
    assert_identical,
    assert_near,
    loss_of,
    over,
)
from docs import recipe

AUTO = Case(lambda groups, lr: tm.AutoExtraGradient(groups))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Players(lightning.LightningModule):
    def __init__(self, case, manual=False, clip=False):
        super().__init__()
        self.x, self.y = map(nn.Parameter, Game(case, torch.float32).points())
        self.case, self.clip, self.automatic_optimization = case, clip, not manual

    def forward(self):
        return loss_of(self.x, self.y)

    def configure_optimizers(self):
        return self.case.build([self.x], [self.y])

    def training_step(self, batch):
        if self.automatic_optimization:
            return self()
        optimizer = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(self())
        optimizer.step()
        assert optimizer.stage == (self.global_step % self.case.stages)

    def on_before_optimizer_step(self, optimizer):
        if self.clip:
            self.trainer.precision_plugin.scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(self.parameters(), 0.5)


def fit(module, steps, checkpoint=None, fp16=False, **options):
    if fp16:
        scaler = torch.amp.GradScaler("cpu", 2.0**8)
        options["plugins"] = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    quiet = {f"enable_{name}": False for name in ("checkpointing", "progress_bar", "model_summary")}
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=steps, logger=False, **quiet, **options
    )
    trainer.fit(module, torch.utils.data.DataLoader(range(100)), ckpt_path=checkpoint)
    return trainer


def plain(case, stages, clip=None):
    game = Game(case, torch.float32)
    for _ in range(stages):
        game.closure()
        if clip:
            nn.utils.clip_grad_norm_([game.x, game.y], clip)
        game.opt.step()
    return game.points()


@over(EACH)
@pytest.mark.parametrize("clip", [None, 0.5])
def test_lightnings_automatic_mode_follows_the_plain_loop(case, clip):
    module = Players(case)
    fit(module, 4, gradient_clip_val=clip)
    assert_near([module.x, module.y], plain(case, 4 * case.stages, clip), 1e-6)


def test_lightning_drives_auto_extragradient():
    module, game = Players(AUTO), Game(AUTO, torch.float32)
    fit(module, 6)
    for _ in range(6):
        game.opt.step(game.closure)
    assert_near([module.x, module.y], game.points(), 1e-6)


@over(EACH)
def test_lightning_manual_resumes_from_the_middle_of_an_iteration(case, tmp_path):
    fit(Players(case, manual=True), 3).save_checkpoint(tmp_path / "last.ckpt")
    module = Players(case, manual=True)
    fit(module, 7, tmp_path / "last.ckpt")
    assert_near([module.x, module.y], plain(case, 7), 1e-6)


@over(EACH)
@pytest.mark.parametrize("manual", [False, True])
def test_lightning_fp16_takes_a_stage_a_batch_and_clips_by_the_recipe(case, manual):
    module = Players(case, manual, clip=True)
    fit(module, 6, fp16=True)
    assert_near([module.x, module.y], plain(case, 6, 0.5), 1e-6)


@over(EACH)
def test_lightnings_own_clipping_in_mixed_precision(case):
    scaled, unscaled = Players(case), Players(case)
    fit(scaled, 6, fp16=True, gradient_clip_val=0.5)
    assert_near([scaled.x, scaled.y], plain(case, 6, 0.5), 1e-6)
    fit(unscaled, 3, precision="bf16-mixed", gradient_clip_val=0.5)
    assert_near([unscaled.x, unscaled.y], plain(case, 3 * case.stages, 0.5), 1e-6)


@over(EACH)
def test_fabric_clips_in_fp16(case):
    scaler = torch.amp.GradScaler("cpu", 2.0**8)
    plugin = lightning.fabric.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    fabric, players = lightning.Fabric(accelerator="cpu", plugins=plugin), Players(case)
    module, optimizer = fabric.setup(players, players.configure_optimizers())
    for _ in range(6):
        optimizer.zero_grad()
        fabric.backward(module())
        fabric.clip_gradients(module, optimizer, max_norm=0.5)
        optimizer.step()
    assert_near([players.x, players.y], plain(case, 6, 0.5), 1e-6)


@over(EACH)
def test_lightning_accumulation_is_right_or_refused(case):
    module = Players(case)
    if case.stages > 1:
        with pytest.raises(RuntimeError, match="Use manual optimization"):
            fit(module, 3, accumulate_grad_batches=2)
    else:
        fit(module, 3, accumulate_grad_batches=2)
    assert_near([module.x, module.y], plain(case, 3 * (case.stages == 1)), 1e-6)


class ManualSharpness(Players):
    def training_step(self, batch):
        optimizer = self.optimizers()
        for take_stage in optimizer.extrapolation, optimizer.step:
            optimizer.zero_grad()
            self.manual_backward(self())
            take_stage()


@over(SHARPNESS)
def test_sharpness_in_lightning_gets_one_batch_twice_or_is_refused(case):
    public = Case(case.method.__base__, case.options)
    for module, options in [
        (Players(public), {}),
        (ManualSharpness(public, manual=True), {}),
        (ManualSharpness(public, manual=True), {"fp16": True}),
    ]:
        fit(module, 3, **options)
        assert_near([module.x, module.y], plain(case, 6), 1e-6)
    for module, options in [
        (Players(public, manual=True), {}),
        (Players(public), {"fp16": True}),
        (Players(public), {"accumulate_grad_batches": 2}),
    ]:
        with pytest.raises(RuntimeError, match=r"call extrapolation\(\)"):
            fit(module, 3, **options)
        assert_identical([module.x, module.y], plain(case, 0))


@over(PLAIN[:2])
def test_extrapolation_and_loading_through_lightnings_wrapper(case):
    game = Game(case)
    wrapper = lightning.pytorch.core.optimizer.LightningOptimizer(game.opt)
    game.closure()
    wrapper.extrapolation()
    wrapper.load_state_dict(wrapper.state_dict())
    assert_identical(game.run(3).snapshot(), Game(case).run(4).snapshot())
    assert wrapper.stage == 0


@pytest.fixture
def accelerator():
    yield Accelerator(cpu=True)
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


@over(EACH)
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("with_closure", [False, True])
def test_accelerate_follows_the_plain_loop(case, accelerator, scaled, with_closure, tmp_path):
    if scaled:  # Accelerate makes its own scaler only for a GPU
        accelerator.scaler = torch.amp.GradScaler("cpu", 2.0**8)
        accelerator.scaler.scale(torch.ones(1))
    module = Players(case)
    module, optimizer = accelerator.prepare(module, module.configure_optimizers())
    writer = Writer()
    tm.ConvergenceMonitor(optimizer, writer, every=4)

    def closure():
        optimizer.zero_grad()
        accelerator.backward(module())

    for count in range(4 if with_closure else 4 * case.stages):
        optimizer.step(closure if with_closure else closure())
        if count == 0:
            accelerator.save_state(tmp_path)
            accelerator.load_state(tmp_path)
    assert_near([module.x, module.y], plain(case, 4 * case.stages), 1e-6)
    assert writer.scalars["cost/gradient_evaluations"] == {4: 4 * case.stages}


@pytest.mark.parametrize("clip", [None, 0.5])
def test_sharpness_under_accelerate_with_a_loss_scale(accelerator, clip):
    accelerator.scaler = torch.amp.GradScaler("cpu", 2.0**8)
    module = Players(Case(tm.SharpnessAwareSGD, SHARPNESS[0].options))
    module, optimizer = accelerator.prepare(module, module.configure_optimizers())
    accelerator.backward(module())
    with pytest.raises(RuntimeError, match="same batch"):
        optimizer.step()
    accelerator.scaler.update()
    for take_stage in [optimizer.optimizer.extrapolation, optimizer.step] * 3:
        optimizer.zero_grad()
        accelerator.backward(module())
        if clip:
            accelerator.scaler.unscale_(optimizer.optimizer)
            nn.utils.clip_grad_norm_(module.parameters(), clip)
        take_stage()
    assert_near([module.x, module.y], plain(SHARPNESS[0], 6, clip), 1e-6)


@over(EACH)
def test_accelerate_accumulates_and_swaps_parameters(case, accelerator):
    accelerator.gradient_accumulation_steps = 2
    module, twin = Players(case), Players(case)
    optimizer = accelerator.prepare(twin.configure_optimizers())
    optimizer._switch_parameters({twin.x: module.x, twin.y: module.y})
    for _ in range(10):
        with accelerator.accumulate(module):
            accelerator.backward(module())
            optimizer.step()
            optimizer.zero_grad()
    assert_near([module.x, module.y], plain(case, 5), 1e-6)


@over(EACH)
def test_accelerate_knows_of_a_skipped_step(case, accelerator):
    accelerator.scaler = torch.amp.GradScaler("cpu", 2.0**8)
    module, skipped = Players(case), []
    optimizer = accelerator.prepare(module.configure_optimizers())
    for factor in 1, torch.inf, 1:
        optimizer.zero_grad()
        accelerator.backward(factor * module())
        optimizer.step()
        skipped.append(optimizer.step_was_skipped)
    assert skipped == [False, True, False]


def test_the_recipes_put_the_average_into_checkpoints(accelerator, tmp_path):
    names = recipe("Accelerate")
    expected = copy.deepcopy(names["average"].state_dict())
    names["accelerator"].save_state(tmp_path)
    for _ in range(2):
        names["optimizer"].step()
    names["accelerator"].load_state(tmp_path)
    assert_identical(names["average"].state_dict(), expected)

    names = recipe("Lightning")
    names["trainer"].save_checkpoint(tmp_path / "last.ckpt")
    resumed = names["GAN"]()
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, barebones=True)
    trainer.fit(resumed, names["batches"], ckpt_path=tmp_path / "last.ckpt")
    assert_identical(resumed.average.state_dict(), names["trainer"].model.average.state_dict())


def one_flat_group_at_a_time(game, stages):
    """As DeepSpeed's ZeRO drives an optimizer."""
    groups, originals = game.opt.param_groups, [game.x, game.y]
    for group in groups:
        group["params"] = [group["params"][0].detach().flatten().clone()]
    for _ in range(stages):
        gradients = torch.autograd.grad(loss_of(*originals), originals)
        for group, param, gradient in zip(groups, originals, gradients, strict=True):
            group["params"][0].grad, game.opt.param_groups = gradient.flatten(), [group]
            game.opt.step()
            param.data = group["params"][0].view(param.shape).clone()
        game.opt.param_groups = groups
    return game.points()


@over([*ALL, Case(tm.ClairvoyantEG, {"tol": 0.1})])
def test_a_wrapper_that_flattens_groups_and_steps_them_in_turn(case):
    game, options = Game(case), case.options
    coupled = case in HOOKED + IMPLICIT + SHARPNESS or case.method is tm.OGAProx or "tol" in options
    if coupled or case.entropic or "normalize" in options or options.get("prox") not in (None, BOX):
        with pytest.raises(RuntimeError, match="flattened"):
            one_flat_group_at_a_time(game, 1)
        assert_identical(game.points(), Game(case).points())
    else:
        assert_near(one_flat_group_at_a_time(game, 7), Game(case).run(7).points())


@pytest.mark.parametrize("companion", [tm.IterateAverage, tm.Lookahead])
def test_a_companion_under_such_a_wrapper_is_refused(companion):
    game = Game(PLAIN[3])
    game.companion = companion(game.opt)
    with pytest.raises(RuntimeError, match="a companion of OptimisticAdam"):
        one_flat_group_at_a_time(game, 1)
