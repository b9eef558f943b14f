"""Runs the examples of an installed package: python -m torch_minmax gan --help"""

import argparse
import runpy
import shutil
import sys
from pathlib import Path

_EXAMPLES = {
    "bilinear": "compare the methods on games whose solution is known",
    "mixture": "compare the methods on a small GAN in the plane",
    "gan": "train a GAN on images",
    "sample_gan": "draw images from a trained GAN",
}


def _examples_folder() -> Path:
    """Return the folder of the examples, which a wheel has inside the package."""
    package = Path(__file__).resolve().parent
    shipped = package / "_examples"
    return shipped if shipped.is_dir() else package.parent / "examples"


def _copy_examples(target: Path) -> None:
    source = _examples_folder()
    names = [path.relative_to(source) for path in sorted(source.rglob("*.py"))]
    for name in names:
        if (target / name).exists() and (target / name).read_bytes() != (
            source / name
        ).read_bytes():
            sys.exit(f"error: {target / name} would be overwritten; choose another folder")
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / name, target / name)
    print(f"Copied the examples to {target}. Start with {target / 'minimal_gan.py'}.")


def _main(arguments: list[str]) -> None:
    if arguments and arguments[0] in _EXAMPLES:
        script = _examples_folder() / f"{arguments[0]}.py"
        sys.argv = [str(script), *arguments[1:]]
        sys.path.insert(0, str(script.parent))
        runpy.run_path(str(script), run_name="__main__")
        return
    parser = argparse.ArgumentParser("python -m torch_minmax", description="Run or copy examples.")
    commands = parser.add_subparsers(required=True, dest="command")
    for name, purpose in _EXAMPLES.items():
        commands.add_parser(name, help=f"{purpose}; add --help for its flags")
    copy = commands.add_parser("copy-examples", help="copy all examples into a folder, to edit")
    copy.add_argument("folder", type=Path)
    try:
        _copy_examples(parser.parse_args(arguments).folder.expanduser())
    except OSError as error:
        sys.exit(f"error: cannot write {error.filename} ({error.strerror}); choose another folder")


if __name__ == "__main__":
    _main(sys.argv[1:])
