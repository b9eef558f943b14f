"""Scenarios that test_distributed.py runs on two gloo ranks. Each asserts on every rank."""

import json
import os
import sys
import traceback
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import lightning
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import torch_minmax as tm
from cases import (
    ALTERNATING,
    BOX,
    EACH,
    HOOKED,
    IMPLICIT,
    NORMALIZED,
    PLAIN,
    SHARPNESS,
    Case,
    Game,
    Writer,
    assert_near,
    loss_of,
    shrink,
)
from constrained_model import PROXES, Constrained
from docs import recipe, sharpness_recipe

TO_TOLERANCE = Case(tm.ClairvoyantEG, {"inner_steps": 20, "tol": 1e-3})
AUTO = Case(lambda groups, lr: tm.AutoExtraGradient(groups, history=3))
CASES = {
    **{case.name: case for case in EACH},
    "tolerance": TO_TOLERANCE,
    "auto": AUTO,
    "box": Case(tm.ExtraAdam, {"prox": BOX, "weight_decay": 0.1, "check_finite": True}),
    "normalized": NORMALIZED[0],
    "whole prox": Case(tm.OptimisticAdam, {"prox": shrink}),
}
COUPLED = [*ALTERNATING, *HOOKED, *IMPLICIT, *SHARPNESS, TO_TOLERANCE]


def whole(tensor):
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


class Gan:
    """Two players with a loss each. Rows split unevenly, and one rank's shard is empty."""

    def __init__(self, case, mode="single"):
        torch.manual_seed(0)
        shapes = [(2, 5, 3), (3, 3, 1)]
        self.model = nn.ModuleList(
            nn.Sequential(nn.Linear(a, b), nn.Tanh(), nn.Linear(b, c)).double()
            for a, b, c in shapes
        )
        if case.entropic:
            for param in self.model.parameters():
                param.data = param.data.softmax(-1)
        self.noise, self.real = torch.randn(8, 2).double(), torch.randn(8, 3).double()
        self.case, self.players = case, list(self.model)
        if mode != "single":
            self.noise, self.real = (t.chunk(2)[dist.get_rank()] for t in (self.noise, self.real))
        if mode == "fsdp":
            mesh = init_device_mesh("cpu", (2,))
            for module in [player[0] for player in self.players] + self.players:
                fully_shard(module, mesh=mesh)
        elif mode in ("ddp", "zero"):
            self.players = [DistributedDataParallel(player) for player in self.players]
        if mode == "zero":
            case = Case(partial(ZeroRedundancyOptimizer, optimizer_class=case.method), case.options)
        self.opt = case.build(*(player.parameters() for player in self.model))
        self.writer = Writer()
        self.companions = [
            tm.IterateAverage(self.opt),
            tm.ConvergenceMonitor(self.opt, self.writer, every=2),
        ]

    def closure(self):
        generator, critic = self.players
        self.opt.zero_grad()
        fake = critic(generator(self.noise))
        value = critic(self.real).mean() - fake.square().mean()
        tm.backward((-fake.mean(), generator), (value, critic))

    def run(self, iterations, by_closure=True):
        lookahead = tm.Lookahead(self.opt, 2)
        for _ in range(iterations):
            for _ in range(1 if by_closure else self.case.stages):
                self.opt.step(self.closure if by_closure else self.closure())
            lookahead.step()
        return self

    def results(self):
        with self.companions[0].applied():
            averaged = [whole(param).clone() for param in self.model.parameters()]
        logged = [value for tag in self.writer.scalars.values() for value in tag.values()]
        return [*map(whole, self.model.parameters()), *averaged, *logged]

    def save(self, folder):
        state = dict(zip("mo", get_state_dict(self.model, self.opt), strict=True))
        dcp.save({**state, "average": self.companions[0].state_dict()}, checkpoint_id=folder)

    def load(self, folder):
        state = dict(zip("mo", get_state_dict(self.model, self.opt), strict=True))
        state["average"] = self.companions[0].state_dict()
        dcp.load(state, checkpoint_id=folder)
        set_state_dict(
            self.model, self.opt, model_state_dict=state["m"], optim_state_dict=state["o"]
        )
        self.companions[0].load_state_dict(state["average"])
        return self

    def stages(self, count):
        for _ in range(count):
            self.opt.step(self.closure if self.case is AUTO else self.closure())
        return self

    def weights(self):
        return self.results()[:16]


def follows_one_process(mode, name, folder):
    case = CASES[name]
    assert_near(Gan(case, mode).run(4).results(), Gan(case).run(4).results(), 1e-7)


def checkpoint(name, folder):
    """Saved in the middle of an iteration. The test then loads the folder in one process."""
    Gan(CASES[name], "fsdp").stages(3).save(folder / name)
    resumed = Gan(CASES[name], "fsdp").load(folder / name).stages(4)
    assert_near(resumed.weights(), Gan(CASES[name], "fsdp").stages(7).weights(), 0)


def zero(name, folder):
    case = CASES[name]
    if case in COUPLED:
        with pytest.raises(ValueError, match="use it unwrapped"):
            Gan(case, "zero")
        return
    assert_near(Gan(case, "zero").run(4, False).results(), Gan(case).run(4).results())
    source, target = Gan(case, "zero").stages(3), Gan(case, "zero")
    for rank in range(2):
        source.opt.consolidate_state_dict(to=rank)
        if rank == dist.get_rank():
            target.opt.load_state_dict(source.opt.state_dict())
    target.model.load_state_dict(source.model.state_dict())
    assert_near(target.stages(4).weights()[:8], Gan(case).stages(7).weights()[:8])
    if case.stages > 1:
        with pytest.raises(RuntimeError, match="without a closure"):
            Gan(case, "zero").run(1)


def overflow_on_one_shard(folder):
    gan, scaler = Gan(PLAIN[1], "fsdp"), torch.amp.GradScaler("cpu", 1.0)
    start = gan.weights()
    scaler.scale(torch.ones(1))
    gan.closure()
    if dist.get_rank() == 1:
        gan.model[0][0].weight.grad.to_local().fill_(torch.inf)
    scaler.step(gan.opt)
    assert gan.opt.stage == 1
    assert_near(gan.weights(), start, 0)


def unsynced_accumulation_is_refused(folder):
    gan = Gan(PLAIN[1], "fsdp")
    gan.players[1].set_requires_gradient_sync(False)
    with pytest.raises(RuntimeError, match="leave the sync on"):
        gan.closure()


def sharded_scaler(folder):
    """Each rank has a shard of its own, as under FSDP1, and rank 1's overflows."""
    for case in EACH:
        game, scaler = Game(case, torch.float32), ShardedGradScaler("cpu", 8.0)
        start = game.points()
        scaler.scale(loss_of(game.x, game.y) * (torch.inf if dist.get_rank() else 1)).backward()
        scaler.step(game.opt)
        scaler.update()
        assert scaler.get_scale() == 4
        assert_near(game.points(), start, 0)


def average_of_a_sharded_module(folder):
    """Sampling inside must not leave gathered averages behind, nor a state_dict lose them."""
    results = []
    for mode in "fsdp", "single":
        gan = Gan(PLAIN[3], mode)
        average = tm.IterateAverage(gan.opt, params=list(gan.players))
        gan.stages(3)
        waiting = gan.players[0](gan.noise).sum()
        with torch.no_grad(), average.applied():
            gan.players[0](gan.noise)
            state = gan.model.state_dict()
        waiting.backward()
        results.append([*map(whole, state.values()), *gan.stages(2).weights()])
    assert_near(*results, 1e-7)


def backward_inside_lightning(folder):
    """Lightning calls training_step inside DDP's forward pass."""
    gan = Gan(PLAIN[1], "halves")

    class Module(lightning.LightningModule):
        def configure_optimizers(self):
            return gan.opt

        def training_step(self, batch):
            gan.closure()
            self.optimizers().step()

    module = Module()
    module.model, module.automatic_optimization = gan.model, False
    trainer = lightning.Trainer(accelerator="cpu", devices=2, max_steps=5, barebones=True)
    trainer.fit(module, iter(range(5)))
    assert_near(gan.weights(), Gan(PLAIN[1]).stages(5).weights(), 1e-7)


def documented(heading, folder):
    """The recipes train a BatchNorm GAN, each rank on batches of its own."""
    make = lightning.Trainer
    with mock.patch.object(lightning, "Trainer", lambda **given: make(**{**given, "devices": 2})):
        names = recipe(heading, seed=dist.get_rank())
    for player in "generator", "discriminator":
        weights = torch.cat(
            [whole(param.detach()).flatten() for param in names[player].parameters()]
        )
        both = [torch.empty_like(weights) for _ in range(2)]
        dist.all_gather(both, weights)
        assert torch.equal(*both) and weights.isfinite().all()
        assert not torch.equal(weights, names["start"][player])


def sharpness_without_the_first_sync(folder):
    """Each rank perturbs by its own gradient, and the second gradients are averaged."""
    ranks = [sharpness_recipe(None, seed=rank) for rank in range(2)]
    optimizers = [tm.SharpnessAwareSGD(each["model"].parameters(), 0.1) for each in ranks]
    for pair in zip(*(each["batches"] for each in ranks), strict=True):
        for each, optimizer, (inputs, labels) in zip(ranks, optimizers, pair, strict=True):
            for stage in range(2):
                optimizer.zero_grad()
                nn.functional.cross_entropy(each["model"](inputs), labels).backward()
                if stage == 0:
                    optimizer.extrapolation()
        for first, second in zip(*(each["model"].parameters() for each in ranks), strict=True):
            first.grad = second.grad = (first.grad + second.grad) / 2
        for optimizer in optimizers:
            optimizer.step()
    found = sharpness_recipe("Several devices", seed=dist.get_rank())["model"]
    assert_near(found.parameters(), ranks[0]["model"].parameters(), 1e-6)


def multipliers_follow_the_joined_batch(mode, name, folder):
    model, rank = Constrained(name), dist.get_rank()
    if mode == "fsdp":
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    wrapped = DistributedDataParallel(model) if mode == "ddp" else model
    model.run(range(5), wrapped, slice(4 * rank, 4 * rank + 4))
    with mock.patch.object(dist, "get_world_size", return_value=1):
        alone = Constrained(name).run(range(5))
    assert_near(map(whole, model.state_dict().values()), alone.state_dict().values(), 1e-7)

    before = model.multipliers.values.clone()
    model.multipliers(torch.full((9,), torch.nan if rank else 1.0))
    assert torch.equal(model.multipliers.values, before)


def worst_case_on_one_rank_leaves_ddp_in_step(folder):
    def trained(measured):
        torch.manual_seed(0)
        model = DistributedDataParallel(
            torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2))
        )
        optimizer, rows = torch.optim.SGD(model.parameters(), 0.1), torch.randn(2, 4, 2)

        def loss():
            return model(rows[dist.get_rank()]).exp().mean()

        for _ in range(3):
            if measured:
                tm.metrics.worst_case(loss, model, steps=3)
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
        return model.state_dict().values()

    assert_near(trained(dist.get_rank() == 0), trained(False), 0)


SCENARIOS = {
    "worst_case under DDP": worst_case_on_one_rank_leaves_ddp_in_step,
    **{
        f"multipliers, {mode}: {name}": partial(multipliers_follow_the_joined_batch, mode, name)
        for mode in ("ddp", "fsdp")
        for name in PROXES
    },
    **{
        f"{mode}: {name}": partial(follows_one_process, mode, name)
        for mode in ("ddp", "fsdp")
        for name in CASES
    },
    **{f"checkpoint: {name}": partial(checkpoint, name) for name in CASES},
    **{f"zero: {name}": partial(zero, name) for name in CASES if name != "auto"},
    "overflow on one shard": overflow_on_one_shard,
    "sharpness without the first sync": sharpness_without_the_first_sync,
    "sharded scaler": sharded_scaler,
    "average of a sharded module": average_of_a_sharded_module,
    "unsynced accumulation": unsynced_accumulation_is_refused,
    **{f"recipe: {heading}": partial(documented, heading) for heading in ("DDP", "FSDP2")},
    "backward inside Lightning": backward_inside_lightning,
    "recipe: Lightning": partial(documented, "Lightning"),
}


def let_fsdp2_run_on_the_cpu():
    """In torch 2.6 it needs stream methods, and a copy that leaves version counters alone."""
    torch.cpu.Stream.record_event = lambda stream: torch.cpu.Event()
    torch.cpu.Stream.wait_event = lambda stream, event: None
    torch.ops.fsdp.split_with_sizes_copy = lambda *arguments, dim, out: torch.split_with_sizes_copy(
        *arguments, dim=dim, out=[tensor.data for tensor in out]
    )


def main(folder, rank):
    if torch.__version__ < "2.7":
        let_fsdp2_run_on_the_cpu()
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")  # Lightning then starts none
    store, patience = f"file://{folder / 'store'}", timedelta(seconds=90)
    dist.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    outcomes = {}
    for name, scenario in SCENARIOS.items():
        try:
            scenario(folder)
            outcomes[name] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
        (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
