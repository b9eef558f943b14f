"""What a run shows: the progress bar, TensorBoard, samples.png, metrics.json, generator.pt."""

import copy
import functools
import math
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import make_grid
from tqdm import tqdm

from commands import charts_command, command_line
from torch_minmax import ConvergenceMonitor

from . import charts, files, health, pretrained
from .data import Images
from .metric import Frechet
from .models import NOISE_SIZE, chunk_size, for_sampling
from .worst_case import worst_case_of

SAMPLER = Path(__file__).resolve().parents[1] / "sample_gan.py"
LOSS_EVERY = 20
SCORES_PER_RUN = 6


@torch.no_grad()
def sample_grid(generator: nn.Module, size: int = 32) -> Tensor:
    """100 images, always from the same noise."""
    noise = torch.randn(100, NOISE_SIZE, generator=torch.Generator().manual_seed(0))
    parts = noise.to(next(generator.parameters()).device).tensor_split(100 // chunk_size(size) or 1)
    images = torch.cat(list(map(generator, parts)))
    return make_grid(images.nan_to_num().cpu() / 2 + 0.5, nrow=10)


def _scoring_interval(budget: int) -> int:
    return max(200, budget // SCORES_PER_RUN)


def is_due(evaluations: int, budget: int, stages: int) -> bool:
    """Whether to score the run now, before its end."""
    every = _scoring_interval(budget) // stages
    return evaluations // stages % every == 0 and budget - evaluations >= every * stages // 2


class Report:
    """Follows a `gan.Game`. Charts run over gradient evaluations, so that methods compare."""

    def __init__(
        self,
        game: Any,
        images: Images,
        settings: dict[str, Any],
        out: Path,
        worst_case: bool = False,
    ) -> None:
        self._charts_worst_case = worst_case
        self._game, self._settings, self._out = game, settings, out
        self._shape = tuple(images.pixels.shape[1:])
        # These are made for the first score, so that training starts at once.
        self._frechet = functools.cache(lambda: Frechet(images, game.device))
        self._pretrained = functools.cache(
            lambda: pretrained.if_available(images.pixels, game.device)
        )
        real = images.pixels[:: max(1, len(images.pixels) // 100)][:100] / 255
        files.save_picture(out / "real.png", make_grid(real, nrow=10))
        charts.cut_after(out, game.evaluations)
        self._writer = SummaryWriter(str(out), flush_secs=10)
        players = {"discriminator": game.optimizer_d, "generator": game.optimizer_g}
        if len(game.optimizers) == 1:  # Its two groups have these names.
            players = game.optimizers
        self.monitor = ConvergenceMonitor(players, self._writer, axis="evaluations")
        self._charts = f"Charts:  {charts_command(out)}"
        print(self._charts, flush=True)
        self._bar = tqdm(total=settings["evaluations"], initial=game.evaluations, unit="eval")

    def update(self, loss_g: Tensor, loss_d: Tensor) -> None:
        step = self._game.evaluations
        self._bar.update(step - self._bar.n)
        if step % LOSS_EVERY < self._game.recipe.stages:
            self._writer.add_scalar("loss/generator", loss_g.item(), step)
            self._writer.add_scalar("loss/discriminator", loss_d.item(), step)

    def score(self) -> dict[str, float]:
        game, step = self._game, self._game.evaluations
        average, last = game.average.copy_of(game.generator), copy.deepcopy(game.generator)
        scores = {}
        for name, suffix, generator in ("last", "_last", last), ("averaged", "", average):
            grid = sample_grid(for_sampling(generator, self._shape[-1]), self._shape[-1])
            self._writer.add_image(f"samples/{name}", grid, step)
            for key, value in self._frechet()(generator).items():
                scores[key + suffix] = value
                self._writer.add_scalar(f"{key}/{name}", value, step)
        if (network := self._pretrained()) is not None:
            scores.update(pretrained=network(average), pretrained_real=network.real)
            self._writer.add_scalar("pretrained/averaged", scores["pretrained"], step)
            self._writer.add_scalar("pretrained/real", network.real, step)
        # TensorBoard sorts its charts by name, so these come first, led by the score to rank by.
        headline = "distance" if network is None else "pretrained"
        self._writer.add_scalar(f"0_progress/{headline}", scores[headline], step)
        if self._charts_worst_case and math.isfinite(scores["distance"]):
            # A fifth as many steps as lie between two scores keeps this under a tenth of the run.
            steps = min(
                100, _scoring_interval(self._settings["evaluations"]) // 5, game.evaluations // 5
            )
            value = worst_case_of(game, average, max(steps, 1))
            self._writer.add_scalar("0_progress/worst_case", value, step)
        self._writer.add_image("0_progress/samples", grid, step)
        self._bar.set_postfix({headline: f"{scores[headline]:.1f}"})
        if math.isfinite(scores["distance"]) and health.is_finite(average.state_dict()):
            files.save_generator(self._out, average, self._settings, self._shape)
            files.save_picture(self._out / "samples.png", grid)
        return scores

    def flush(self) -> None:
        self._writer.flush()

    def close(self, scores: dict[str, float] | None) -> None:
        """Write the last scores, or None for a run that diverged."""
        keys = ["frechet_last", "distance_last", "frechet", "distance"]
        lost = dict.fromkeys(keys + ["pretrained"] * (self._shape[0] == 3))
        note = "Frechet distances in classifiers' features; not the Inception FID"
        done = {"evaluations": self._game.evaluations, "metric": note}
        files.save_metrics(self._out, {**(scores or lost), **self._settings, **done})
        self._bar.close()
        self._writer.close()
        if scores is None:
            return
        found = f"{scores['distance']:.1f} averaged, {scores['distance_last']:.1f} last"
        if "pretrained" in scores:
            real = f"real images score {scores['pretrained_real']:.1f}"
            found = f"{scores['pretrained']:.1f} in a pretrained network, where {real}"
        is_installed = SAMPLER.parent.name == "_examples"
        sampler = ["-m", "torch_minmax", "sample_gan"] if is_installed else [str(SAMPLER)]
        more = command_line([sys.executable, *sampler, self._out / files.GENERATOR])
        print(f"Fréchet distance (not the Inception FID): {found}.")
        print(f"Samples: {self._out / 'samples.png'}, beside the data in real.png")
        print(f"More:    {more}\n{self._charts}")
