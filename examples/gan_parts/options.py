"""The command line."""

import argparse
import inspect
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from flag_checks import OneLineParser, checked, count, positive, weight

from .losses import LOSSES
from .models import MODELS
from .recipe import METHODS, NORMALIZED, Recipe, defaults

# What decides the weights. A resumed run takes these from its checkpoint.
SETTINGS = {
    **asdict(Recipe()),
    "data": "digits",
    "size": None,
    "model": "conv",
    "width": None,
    "evaluations": 3000,
}


decay = checked(float, "at least 0 and below 1", lambda value: 0 <= value < 1)
share = checked(float, "above 0 and at most 1", lambda value: 0 < value <= 1)
whole = checked(int, "a whole number of at least 0", lambda value: value >= 0)
seed = checked(int, "a whole number from 0 to 2**64 - 1", lambda value: 0 <= value < 2**64)
side = checked(int, "a multiple of 4, at least 8", lambda value: value >= 8 and value % 4 == 0)


def parser() -> argparse.ArgumentParser:
    result = OneLineParser(
        description="Train a GAN on real images with torch_minmax.",
        epilog="Other methods, and --model photo, have their own defaults; see metrics.json.",
    )

    def setting(flag: str, text: str, **details: Any) -> None:
        default = SETTINGS[flag.replace("-", "_")]
        shown = text if default is None else f"{text} (default: {default})"
        result.add_argument(f"--{flag}", help=shown, default=argparse.SUPPRESS, **details)

    setting("data", "digits, mnist, fashion-mnist, cifar10, a .npy or .npz, or a folder or .zip")
    setting("size", "side of the images (default: their own; 32 for image files)", type=side)
    setting("model", "the two networks; photo for colour data", choices=MODELS)
    setting("width", "their channels (default: 32 for photo, 128 for mlp, else 16)", type=count)
    setting("loss", "the game", choices=LOSSES)
    setting("method", "the optimizer; adam and gda are torch's Adam and SGD", choices=METHODS)
    setting("updates", "the players' turns", choices=("simultaneous", "alternating"))
    setting("evaluations", "the budget, in gradient evaluations per player", type=count)
    setting("lr", "the generator's learning rate", type=positive)
    setting("lr-ratio", "the discriminator's rate over the generator's", type=positive)
    setting("warm-up", "the evaluations over which both rates rise from zero", type=whole)
    setting("beta1", "Adam's first decay", type=decay)
    setting("beta2", "Adam's second decay", type=decay)
    setting("optimism", "of the optimistic methods", type=weight)
    setting(
        "normalize",
        f"a step size for each tensor, for {', '.join(NORMALIZED)}",
        action=argparse.BooleanOptionalAction,
    )
    setting("momentum", "of extra-gradient", type=decay)
    setting("inner-steps", "the gradients in one iteration of clairvoyant-eg", type=count)
    setting("update-scale", "of the extra-gradient methods", type=positive)
    setting("clip", "the bound on the critic's weights, for ogaprox", type=positive)
    setting("shift", "the most pixels by which the discriminator's images move", type=whole)
    setting("cutout", "the side of the square hidden in them, as a share of theirs", type=decay)
    setting("lookahead", "Lookahead's period, or 0 for none", type=whole)
    setting("lookahead-alpha", "Lookahead's alpha", type=share)
    setting("average-decay", "average the generator with this decay an evaluation", type=decay)
    setting("average-power", "or else over about 1/(1 + this) of the run", type=weight)
    setting("batch-size", "images per evaluation and process", type=count)
    setting("seed", "of the weights, the batches and the noise", type=seed)
    setting(
        "amp",
        "mixed precision; alone it means fp16 on CUDA and bf16 elsewhere",
        nargs="?",
        const="auto",
        choices=("auto", "off", "bf16", "fp16"),
    )
    add = result.add_argument
    add("--device", help="such as cpu or cuda:1 (default: cuda if there is one)")
    add("--out", type=Path, default=Path("runs/gan"), help="for results (default: %(default)s)")
    add("--resume", action="store_true", help="go on from the checkpoint in --out, if there is one")
    chart = "chart the loss that a retrained discriminator reaches (default: on)"
    add("--worst-case", action=argparse.BooleanOptionalAction, default=True, help=chart)
    every = "evaluations between checkpoints (default: %(default)s)"
    add("--checkpoint-every", type=count, default=500, help=every)
    return result


def settings(
    given: dict[str, Any], saved: dict[str, Any] | None, shape: tuple[int, ...] = (0, 1)
) -> dict[str, Any]:
    """The flags that were given, over the checkpoint's settings or the defaults for this data."""
    chosen = {key: value for key, value in given.items() if key in SETTINGS}
    if saved is None:
        method = chosen.get("method", SETTINGS["method"])
        if chosen.get("batch_size") == 1:  # which the default model's BatchNorm cannot take
            chosen.setdefault("model", "mlp")
        model = chosen.setdefault("model", "photo" if shape[1] == 3 else SETTINGS["model"])
        own = defaults(method, model, shape[0], chosen.get("normalize"))
        return _consistent({**SETTINGS, **own, **chosen})
    # A setting of None stood for a default, which may now be spelt out.
    implied = {"width": inspect.signature(MODELS[saved["model"]]).parameters["width"].default}
    implied["size"] = shape[2] if len(shape) > 2 else chosen.get("size")
    for key, value in list(chosen.items()):
        if saved[key] is None and value == implied.get(key):
            del chosen[key]
        elif value != saved[key] and key not in ("evaluations", "data"):  # The data may have moved.
            raise ValueError(
                f"--{key.replace('_', '-')} is {value}, but the checkpoint has "
                f"{implied.get(key) if saved[key] is None else saved[key]}; "
                "drop the flag to resume, or choose another --out"
            )
    return {**saved, **chosen}


def _consistent(values: dict[str, Any]) -> dict[str, Any]:
    if values["model"] in ("conv", "photo") and values["batch_size"] == 1:
        raise ValueError(
            f"--model {values['model']} normalises over the batch; give a --batch-size of 2 or more"
        )
    if values["normalize"] and values["method"] not in NORMALIZED:
        raise ValueError(f"--normalize is for {', '.join(NORMALIZED)}; drop it, or change --method")
    if values["method"] == "ogaprox" and values["updates"] != "alternating":
        raise ValueError("--method ogaprox always alternates; drop --updates")
    if values["method"] == "ogaprox" and values["optimism"] > 1:
        raise ValueError("--optimism is ogaprox's theta; give at most 1")
    return values


def recipe(values: dict[str, Any]) -> Recipe:
    return Recipe(**{field.name: values[field.name] for field in fields(Recipe)})
