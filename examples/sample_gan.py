"""Draw new images from the averaged generator of a run of gan.py."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from extras import require
from flag_checks import OneLineParser
from gan_parts import files, limits, options
from gan_parts.models import NOISE_SIZE

BATCH = 64  # always whole, since a generator may normalise with its batch's statistics


@torch.no_grad()
def drawn(generator: nn.Module, count: int) -> Iterator[Tensor]:
    """Images in [0, 1]."""
    for start in range(0, count, BATCH):
        images = generator(torch.randn(BATCH, NOISE_SIZE))[: count - start]
        if not images.isfinite().all():
            raise ValueError("the generator's run had diverged; train again with a lower --lr")
        yield from images / 2 + 0.5


def write_files(generator: nn.Module, count: int, folder: Path) -> None:
    from tqdm import tqdm

    paths = [folder / f"{index:06}.png" for index in range(count)]
    if others := set(folder.glob("*.png")) - {path for path in paths if files.is_ours(path)}:
        raise ValueError(f"--folder holds {min(others)}, which would be scored too; choose another")
    for path, image in zip(
        tqdm(paths, delay=3, disable=None), drawn(generator, count), strict=True
    ):
        files.save_picture(path, image, durable=False)


def weights_file(path: Path) -> Path:
    """Return the file itself, or the one in a run's folder."""
    if not path.is_dir():
        return path
    for name in files.GENERATOR, files.CHECKPOINT:
        if (path / name).is_file():
            return path / name
    raise ValueError(
        f"{path} holds no {files.GENERATOR} or {files.CHECKPOINT}; give the --out of a GAN run"
    )


def main(arguments: list[str] | None = None) -> None:
    parser = OneLineParser(description=__doc__)
    parser.add_argument(
        "generator",
        nargs="?",
        type=Path,
        default=Path("runs/gan"),
        help="a run's folder, or its generator.pt or checkpoint.pt (default: %(default)s)",
    )
    parser.add_argument("--count", type=options.count, default=64, help="(default: %(default)s)")
    parser.add_argument("--seed", type=options.seed, help="of the noise (default: a new one)")
    target = parser.add_mutually_exclusive_group()
    target.add_argument(
        "--out", type=Path, help="a picture of them all (default: new.png beside it)"
    )
    target.add_argument("--folder", type=Path, help="for single PNG files, as FID tools read them")
    flags = parser.parse_args(arguments)
    require("torchvision", "tqdm")
    try:
        source = weights_file(flags.generator)
        generator = files.load_generator(source)
        out = flags.folder or flags.out or source.with_name("new.png")
        if not flags.folder:  # The sheet is copied a few times on its way to the file.
            size = 4 * flags.count * next(drawn(generator, 1)).nbytes
            limits.check_memory(size, f"a picture of {flags.count} images", "lower --count")
        torch.seed() if flags.seed is None else torch.manual_seed(flags.seed)
        if flags.folder:
            write_files(generator, flags.count, out)
        else:
            files.picture_format(out)
            sheet = torch.stack(list(drawn(generator, flags.count)))
            if out.is_file() and not files.is_ours(out):
                print(f"The earlier {out} is now {files.set_aside(out)}.")
            files.save_picture(out, sheet)
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    print(f"Samples: {out}")


if __name__ == "__main__":
    main()
