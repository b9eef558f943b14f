"""Train a GAN on real images with torch_minmax, and watch it converge in TensorBoard."""

import sys
import zlib
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor, distributed, nn

import torch_minmax
from extras import require
from gan_parts import data, devices, files, losses, models, options
from gan_parts.recipe import Recipe

AMP_DTYPES = {"off": None, "bf16": torch.bfloat16, "fp16": torch.float16}


class Game:
    """Two players, an optimizer for each, and the loop's body."""

    def __init__(self, recipe: Recipe, players: models.Players, real: Tensor) -> None:
        self.recipe, self.real = recipe, real
        self.generator, self.discriminator = players
        self.device = next(self.generator.parameters()).device
        self.optimizer_g = recipe.optimizer(self.generator, recipe.lr)
        self.optimizer_d = recipe.optimizer(self.discriminator, recipe.lr * recipe.lr_ratio)
        self.optimizers = [self.optimizer_g, self.optimizer_d]
        decay = recipe.average_decay**recipe.stages  # the same horizon for every method
        self.average = torch_minmax.IterateAverage(self.optimizer_g, decay)
        self.lookahead = None
        if recipe.lookahead:
            period, alpha = recipe.lookahead, recipe.lookahead_alpha
            self.lookahead = torch_minmax.Lookahead(self.optimizers, period, alpha)
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=recipe.amp == "fp16")
        self.evaluations = 0

        self.rank, self.ranks = 0, 1
        self._networks: tuple[nn.Module, ...] = players
        if distributed.is_initialized():
            self.rank, self.ranks = distributed.get_rank(), distributed.get_world_size()
            self._networks = tuple(map(nn.parallel.DistributedDataParallel, players))

    def iterate(self) -> tuple[Tensor, Tensor]:
        """One iteration of the method. Returns the two players' last losses."""
        for _ in range(self.recipe.stages):
            result = self._take_stage()
        if self.lookahead is not None:
            self.lookahead.step()
        return result

    def _take_stage(self) -> tuple[Tensor, Tensor]:
        """Evaluate each player's gradient once, and step."""
        generator, discriminator = self._networks
        kind, scale = self.recipe.loss, self.scaler.scale
        real, noise, random = self._next_batch()
        alternating = self.recipe.updates == "alternating"
        self.optimizer_g.zero_grad()
        self.optimizer_d.zero_grad()

        with self._autocast():
            fake = generator(noise)
            both = torch.cat([real, fake.detach() if alternating else fake])
            real_scores, fake_scores = discriminator(both).float().chunk(2)
            loss_d = losses.discriminator_loss(kind, real_scores, fake_scores)
            if kind == "wgan-gp":
                loss_d = loss_d + losses.gradient_penalty(discriminator, real, fake, random)

        if alternating:  # the generator answers the discriminator's move
            torch_minmax.backward((scale(loss_d), discriminator))
            self.scaler.step(self.optimizer_d)
            with self._autocast():
                loss_g = losses.generator_loss(kind, discriminator(fake).float())
            torch_minmax.backward((scale(loss_g), generator))
        else:
            loss_g = losses.generator_loss(kind, fake_scores)
            torch_minmax.backward((scale(loss_g), generator), (scale(loss_d), discriminator))
            self.scaler.step(self.optimizer_d)
        self.scaler.step(self.optimizer_g)
        self.scaler.update()
        self.evaluations += 1
        return loss_g.detach(), loss_d.detach()

    def _next_batch(self) -> tuple[Tensor, Tensor, torch.Generator]:
        """Batches depend on the seed, the count and the rank alone, so resuming repeats them."""
        position = self.recipe.seed * 1_000_003 + self.evaluations
        random = torch.Generator().manual_seed((position * self.ranks + self.rank) % 2**32)
        rows = torch.randint(len(self.real), (self.recipe.batch_size,), generator=random)
        noise = torch.randn(self.recipe.batch_size, models.NOISE_SIZE, generator=random)
        return data.as_float(self.real[rows].to(self.device)), noise.to(self.device), random

    def _autocast(self) -> torch.autocast:
        dtype = AMP_DTYPES[self.recipe.amp]
        return torch.autocast(self.device.type, dtype, enabled=dtype is not None)

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state_dict`."""
        names = ["generator", "discriminator", "optimizer_g", "optimizer_d", "average", "scaler"]
        return {name: getattr(self, name) for name in names + ["lookahead"] * bool(self.lookahead)}


def train(flags: Namespace, game: Game, images: data.Images, settings: dict, saved: Any) -> None:
    """Run to the budget. Rank 0 reports and saves; `saved` is the checkpoint to go on from."""
    from gan_parts.report import Report

    parts = game.parts()
    report = None
    if game.rank == 0:
        if saved is None:
            files.set_checkpoint_aside(flags.out)
        report = Report(game, images, settings, flags.out)
        parts.update(report.monitors)
    if saved is not None:
        for name, part in parts.items():
            part.load_state_dict(saved[name])

    def save() -> None:
        if report is not None:
            report.flush()
            progress = {"settings": settings, "evaluations": game.evaluations}
            states = {name: part.state_dict() for name, part in parts.items()}
            files.save_checkpoint(flags.out, {**progress, **states})

    save()
    while game.evaluations + game.recipe.stages <= settings["evaluations"]:
        loss_g, loss_d = game.iterate()
        if report is not None:
            report.update(loss_g, loss_d)
        if game.evaluations % flags.checkpoint_every < game.recipe.stages:
            save()
    save()
    if report is not None:
        report.finish()


def prepare(flags: Namespace) -> tuple[Game, data.Images, dict[str, Any], Any]:
    """Check the flags, read the data and the checkpoint, and build the players."""
    try:
        device = devices.choose(flags.device)
        if getattr(flags, "amp", None) == "auto":
            flags.amp = "fp16" if device.type == "cuda" else "bf16"
        saved = files.load_checkpoint(flags.out) if flags.resume else None
        settings = options.settings(vars(flags), saved and saved["settings"])
        with devices.first_rank_first():  # so that only one downloads
            images = data.load(settings["data"], settings["size"])
        checksum = zlib.crc32(images.pixels.numpy())
        if settings.setdefault("data_checksum", checksum) != checksum:
            raise ValueError("--data holds other images than the checkpoint's; use another --out")
        flags.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")

    recipe = options.recipe(settings)
    torch.manual_seed(recipe.seed)
    generator, discriminator = models.MODELS[settings["model"]](tuple(images.pixels.shape[1:]))
    game = Game(recipe, (generator.to(device), discriminator.to(device)), images.pixels)
    game.evaluations = saved["evaluations"] if saved else 0
    if game.rank == 0:
        print(f"{len(images.pixels)} images, {recipe.method}, seed {recipe.seed}, on {device}")
    return game, images, settings, saved


def main(arguments: list[str] | None = None) -> None:
    flags = options.parser().parse_args(arguments)
    require("tensorboard", "torchvision", "tqdm")
    try:
        train(flags, *prepare(flags))
    except KeyboardInterrupt:
        print("\nInterrupted. Add --resume to go on from the last checkpoint.", file=sys.stderr)
        sys.exit(130)
    devices.leave()


if __name__ == "__main__":
    main()
