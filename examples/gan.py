"""Train a GAN on real images with torch_minmax, and watch it converge in TensorBoard."""

import math
import sys
import threading
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_minmax
from extras import require
from gan_parts import data, devices, files, health, limits, losses, models, options, results
from gan_parts.batches import Batch
from gan_parts.recipe import Recipe
from gan_parts.runtime import Runtime


class Game:
    """Two players, their optimizers, and the loop's body. minimal_gan.py is the short form."""

    def __init__(self, recipe: Recipe, players: models.Players, real: Tensor) -> None:
        self.recipe, self.real, self.evaluations = recipe, real, 0
        self.generator, self.discriminator = players
        if recipe.method == "ogaprox":
            self.optimizer_g = self.optimizer_d = recipe.ogaprox(*players, self._loss_g_at)
        else:
            self.optimizer_g = recipe.optimizer(self.generator, recipe.lr)
            self.optimizer_d = recipe.optimizer(self.discriminator, recipe.lr * recipe.lr_ratio)
        self.optimizers = list(dict.fromkeys([self.optimizer_g, self.optimizer_d]))
        self.average = recipe.average(self.optimizer_g, self.generator)
        self.lookahead = None
        if recipe.lookahead:
            period, alpha = recipe.lookahead, recipe.lookahead_alpha
            self.lookahead = torch_minmax.Lookahead(self.optimizers, period, alpha)
        self.runtime = runtime = Runtime(players, recipe.amp)
        self.device, self.rank, self.scaler = runtime.device, runtime.rank, runtime.scaler

    def iterate(self) -> tuple[Tensor, Tensor]:
        """One iteration of the method. Returns the two players' last losses."""
        rank = self.rank, self.runtime.ranks
        if self.evaluations < self.recipe.warm_up:
            self._warm_up()
        for _ in range(self.recipe.stages):
            self._batch = Batch(self.recipe, self.real, self.evaluations, rank, self.device)
            loss_g, loss_d = self._take_stage(self._batch)
            self.scaler.update()
            self.evaluations += 1
        if self.lookahead is not None:
            self.lookahead.step()
        return loss_g.detach(), loss_d.detach()

    def _warm_up(self) -> None:
        """Set the rates of the next iteration. They reach their full size at `warm_up`."""
        recipe = self.recipe
        lr = recipe.lr * min(1.0, (self.evaluations + recipe.stages) / recipe.warm_up)
        self.optimizer_g.param_groups[0]["lr"] = lr
        self.optimizer_d.param_groups[-1]["lr"] = lr * recipe.lr_ratio

    def _take_stage(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Evaluate each player's gradient once, and step."""
        run, kind = self.runtime, self.recipe.loss
        generator, discriminator = run.players
        together = self.recipe.updates == "simultaneous"

        with run.autocast():
            fake = batch.augmented(generator(batch.noise))
            both = torch.cat([batch.real, fake if together else fake.detach()])
            real_scores, fake_scores = discriminator(both).float().chunk(2)
            loss_g = losses.generator_loss(kind, fake_scores)
            loss_d = losses.discriminator_loss(kind, real_scores, fake_scores)
            if kind == "wgan-gp":
                loss_d = loss_d + losses.gradient_penalty(
                    discriminator, batch.real, fake, batch.random
                )

        # The critic of ogaprox maximises, so it is given the negative of its loss.
        goal_d = -loss_d if self.recipe.method == "ogaprox" else loss_d
        if self.recipe.uses_hook:  # which moves the generator
            run.descend((goal_d, discriminator, self.optimizer_d))
        elif together:
            run.descend(
                (loss_g, generator, self.optimizer_g), (loss_d, discriminator, self.optimizer_d)
            )
        else:  # the generator answers the discriminator's move
            run.descend((goal_d, discriminator, self.optimizer_d))
            if self.optimizer_g is self.optimizer_d:  # A scaler steps each once between updates.
                self.scaler.update()
            with run.autocast():
                loss_g = losses.generator_loss(kind, discriminator(fake).float())
            run.descend((loss_g, generator, self.optimizer_g))
        return loss_g, loss_d

    def _loss_g_at(self, weights_g: list[Tensor], weights_d: list[Tensor]) -> Tensor:
        """The generator's loss on the current batch, as OGAProx's hook asks for it."""
        fake = self.runtime.call_with(self.generator, weights_g, self._batch.noise)
        scores = self.runtime.call_with(self.discriminator, weights_d, self._batch.augmented(fake))
        return losses.generator_loss(self.recipe.loss, scores)

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state_dict`."""
        names = ["generator", "discriminator", "optimizer_g", "optimizer_d", "average", "scaler"]
        return {name: getattr(self, name) for name in names + ["lookahead"] * bool(self.lookahead)}


def train(flags: Namespace, game: Game, images: data.Images, settings: dict, saved: Any) -> None:
    """Run to the budget. Rank 0 reports and saves; `saved` is the checkpoint to go on from."""
    from gan_parts import charts
    from gan_parts.report import Report, is_due

    parts, budget, stages = game.parts(), settings["evaluations"], game.recipe.stages
    report = scores = None
    if game.rank == 0:
        results.make_room(flags.out, resuming=saved is not None)
        if saved is not None and saved["format_version"] < 3:
            charts.count_evaluations(flags.out, stages)
        report = Report(game, images, settings, flags.out, flags.worst_case)
        parts["monitor"] = report.monitor
    if saved is not None:
        for name, part in parts.items():
            part.load_state_dict(saved[name])

    def save() -> None:
        states = {name: part.state_dict() for name, part in parts.items()}
        health.check_state(game, states)
        if report is not None:
            report.flush()
            progress = {"settings": settings, "evaluations": game.evaluations}
            files.save_checkpoint(flags.out, {**progress, **states})

    def score() -> dict[str, float] | None:
        found = report and report.score()
        health.require(not found or math.isfinite(found["distance"]), game.device)
        return found

    try:
        save()
        while game.evaluations + stages <= budget:
            last_losses = game.iterate()
            health.check_losses(game, last_losses)
            if report is not None:
                report.update(*last_losses)
            if is_due(game.evaluations, budget, stages):
                score()
            if game.evaluations % flags.checkpoint_every < stages:
                save()
        save()
        scores = score()
    except health.Diverged:
        pass
    if report is not None:
        report.close(scores)
        if scores is None:
            raise SystemExit(
                f"error: the run diverged by evaluation {game.evaluations}, and its numbers are "
                f"not finite. The last good files are in {flags.out}; start again with a lower "
                f"--lr than {game.recipe.lr:g}."
            )


def read_data(flags: Namespace, settings: dict, resuming: bool) -> tuple[data.Images, str]:
    """Return the images, and a name under which they can be found from any directory."""
    source, size = settings["data"], settings["size"]
    path = source if data.built_in_name(source) else str(Path(source).expanduser().absolute())
    if not resuming:
        return data.load(source, size, refuse_blank=True), path
    places = [source]
    if "data" not in flags:  # An older run knows only a relative path, which often lies near --out.
        path = settings.get("data_path", path)
        nearby = (str(folder / source) for folder in flags.out.resolve().parents)
        places = [path, source, *nearby]
    return data.load_from_any(places, size, settings["data_checksum"]), path


def check_memory(model: tuple, batch_size: int, device: torch.device) -> None:
    """Refuse networks or batches that cannot fit, before any of them is made."""
    with torch.device("meta"):
        generator, discriminator = models.build(*model)
        both, outputs = torch.nn.Sequential(generator, discriminator), []
        # The weights come with gradients, the optimizers' state, the average and a copy of it.
        weights = sum(param.nbytes for param in both.parameters())
        limits.check_memory(7 * weights, "the two networks", "lower --size or --width")
        for layer in both.modules():
            if list(layer.parameters(recurse=False)):
                layer.register_forward_hook(lambda _, __, output: outputs.append(output.nbytes))
        pair = generator(torch.zeros(2, models.NOISE_SIZE))
        if device.type == "cpu":  # Otherwise only the real images pass through this memory.
            discriminator(pair)
        size = batch_size * (sum(outputs) if device.type == "cpu" else pair.nbytes) // 2
    limits.check_memory(size, f"a batch of {batch_size}", "lower --batch-size")


def prepare(flags: Namespace) -> tuple[Game, data.Images, dict[str, Any], Any]:
    """Check the flags, read the data and the checkpoint, and build the players."""
    try:
        device = devices.choose(flags.device)
        if getattr(flags, "amp", None) == "auto":
            flags.amp = "fp16" if device.type == "cuda" else "bf16"
        saved = files.load_checkpoint(flags.out) if flags.resume else None
        if flags.resume and saved is None:
            print(f"There is no checkpoint in {flags.out}, so the run starts afresh.")
        earlier = saved and saved["settings"]
        settings = options.settings(vars(flags), earlier)
        with devices.first_rank_first():  # so that only one downloads
            images, path = read_data(flags, settings, resuming=saved is not None)
        settings = options.settings(vars(flags), earlier, images.pixels.shape)
        settings.update(data_checksum=images.checksum, data_path=path)
        settings["shape"] = list(images.pixels.shape[1:])
        model = settings["model"], tuple(images.pixels.shape[1:]), settings["width"]
        check_memory(model, settings["batch_size"], device)
        results.check_room(flags.out)
        flags.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")

    recipe = options.recipe(settings)
    torch.manual_seed(recipe.seed)
    generator, discriminator = models.build(*model)
    game = Game(recipe, (generator.to(device), discriminator.to(device)), images.pixels)
    game.evaluations = saved["evaluations"] if saved else 0
    if game.rank == 0:
        choices = f"model {settings['model']}, {recipe.method}, seed {recipe.seed}"
        print(f"{len(images.pixels)} images, {choices}, on {device}")
        if recipe.normalize and "lr" in flags and "normalize" not in flags and saved is None:
            print("Steps are normalised, so --lr is on Adam's scale; see --no-normalize.")
    return game, images, settings, saved


def main(arguments: list[str] | None = None) -> None:
    flags = options.parser().parse_args(arguments)
    require("numpy", "PIL", "tensorboard", "torchvision", "tqdm")
    # If TensorBoard's thread cannot write, the main thread gets the error too, and reports it.
    default_hook = threading.excepthook
    threading.excepthook = lambda info: isinstance(info.exc_value, OSError) or default_hook(info)
    try:
        train(flags, *prepare(flags))
    except KeyboardInterrupt:
        print("\nInterrupted. Add --resume to go on from the last checkpoint.", file=sys.stderr)
        sys.exit(130)
    except OSError as error:
        sys.exit(
            f"error: cannot write to {flags.out} ({error.strerror}). The last checkpoint is whole; "
            "free some disk space, and add --resume."
        )
    finally:
        threading.excepthook = default_hook
    devices.leave()


if __name__ == "__main__":
    main()
