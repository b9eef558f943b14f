"""Draw new images from the averaged generator that examples/gan.py saved."""

import argparse
from pathlib import Path

import torch

from extras import require
from gan_parts import files
from gan_parts.models import NOISE_SIZE


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("generator", nargs="?", type=Path, default=Path("runs/gan/generator.pt"))
    parser.add_argument("--out", type=Path, help="a PNG file (default: new.png beside it)")
    flags = parser.parse_args(arguments)
    require("torchvision")
    try:
        generator = files.load_generator(flags.generator)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None
    with torch.no_grad():
        images = generator(torch.randn(64, NOISE_SIZE))  # in [-1, 1]
    out = flags.out or flags.generator.with_name("new.png")
    out.parent.mkdir(parents=True, exist_ok=True)
    files.save_picture(out, images / 2 + 0.5)
    print(f"Samples: {out}")


if __name__ == "__main__":
    main()
