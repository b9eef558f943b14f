"""Quick runs of examples/gan.py on tiny images."""

import struct

import numpy as np
import pytest
import torch

import gan
from gan_parts import metric, pretrained


def idx_bytes(array):
    return struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()


PIXELS = np.random.default_rng(0).integers(256, size=(40, 8, 8), dtype=np.uint8)


def quick_main(arguments, scored=False):
    """The metric's classifier has no part in the weights, so it may be barely trained."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metric, "TRAINING_STEPS", 2)
        patch.setattr(metric, "SAMPLES", 250)
        if not scored:
            patch.setattr(pretrained, "if_available", lambda pixels, device: None)
        try:
            gan.main(arguments)
        finally:
            torch.set_flush_denormal(False)


def saved(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)
