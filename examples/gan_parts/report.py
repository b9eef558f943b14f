"""What a run shows: the progress bar, TensorBoard, samples.png, metrics.json, generator.pt."""

import copy
import math
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import make_grid
from tqdm import tqdm

from torch_minmax import ConvergenceMonitor

from . import files
from .data import Images
from .metric import Frechet
from .models import NOISE_SIZE, for_sampling

LOSS_EVERY = 20
SCORES_PER_RUN = 6


@torch.no_grad()
def sample_grid(generator: nn.Module) -> Tensor:
    """100 images, always from the same noise."""
    noise = torch.randn(100, NOISE_SIZE, generator=torch.Generator().manual_seed(0))
    images = generator(noise.to(next(generator.parameters()).device))
    return make_grid(images.nan_to_num().cpu() / 2 + 0.5, nrow=10)


class Report:
    """Follows a `gan.Game`. Charts run over iterations, as the monitors' do."""

    def __init__(self, game: Any, images: Images, settings: dict[str, Any], out: Path) -> None:
        self._game, self._settings, self._out = game, settings, out
        self._shape = tuple(images.pixels.shape[1:])
        self._frechet = Frechet(images, game.device)
        # Charts from beyond the checkpoint, or from an earlier run in this folder, are hidden.
        self._writer = SummaryWriter(str(out), purge_step=self._iteration() + 1, flush_secs=10)
        names = ("generator", "discriminator") if len(game.optimizers) == 2 else ("",)
        self.monitors = {
            f"monitor_{name}": ConvergenceMonitor(optimizer, self._writer, name=name)
            for name, optimizer in zip(names, game.optimizers, strict=True)
        }
        viewer = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
        self._charts = f"Charts:  {shlex.join([viewer, '--logdir', str(out)])}"
        print(self._charts, flush=True)
        self._bar = tqdm(total=settings["evaluations"], initial=game.evaluations, unit="eval")
        self._score_every = (
            max(200, settings["evaluations"] // SCORES_PER_RUN) // game.recipe.stages
        )

    def _iteration(self) -> int:
        return int(self._game.evaluations // self._game.recipe.stages)

    def update(self, loss_g: Tensor, loss_d: Tensor) -> None:
        iteration = self._iteration()
        self._bar.update(self._game.evaluations - self._bar.n)
        if iteration % LOSS_EVERY == 0:
            self._writer.add_scalar("loss/generator", loss_g.item(), iteration)
            self._writer.add_scalar("loss/discriminator", loss_d.item(), iteration)
        if iteration % self._score_every == 0 and self._game.evaluations < self._bar.total:
            self._score()

    def _score(self) -> tuple[dict[str, float], Tensor]:
        game, iteration = self._game, self._iteration()
        average, last = game.average.copy_of(game.generator), copy.deepcopy(game.generator)
        scores = {}
        for name, suffix, generator in ("last", "_last", last), ("averaged", "", average):
            grid = sample_grid(for_sampling(generator))
            self._writer.add_image(f"samples/{name}", grid, iteration)
            for key, value in self._frechet(generator).items():
                scores[key + suffix] = value
                self._writer.add_scalar(f"{key}/{name}", value, iteration)
        # TensorBoard sorts its charts by name, so these come first.
        self._writer.add_scalar("0_progress/distance", scores["distance"], iteration)
        self._writer.add_image("0_progress/samples", grid, iteration)
        self._bar.set_postfix(distance=f"{scores['distance']:.1f}")
        files.save_generator(self._out, average, self._settings["model"], self._shape)
        return scores, grid

    def flush(self) -> None:
        self._writer.flush()

    def finish(self) -> None:
        scores, grid = self._score()
        note = "Frechet distances in small classifiers' features; not the Inception FID"
        done = {"evaluations": self._game.evaluations, "metric": note}
        files.save_picture(self._out / "samples.png", grid)
        files.save_metrics(self._out, {**scores, **self._settings, **done})
        self._bar.close()
        self._writer.close()
        print(
            f"Fréchet distance (not the Inception FID): {scores['distance']:.1f} averaged, "
            f"{scores['distance_last']:.1f} last."
        )
        if math.inf in scores.values():
            print("The run diverged. Start it again with a lower --lr.", file=sys.stderr)
        more = shlex.join(["python", "examples/sample_gan.py", str(self._out / "generator.pt")])
        print(f"Samples: {self._out / 'samples.png'}\nMore:    {more}\n{self._charts}")
