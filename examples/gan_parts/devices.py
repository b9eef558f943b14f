"""Chooses the device, and joins the other processes under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import distributed


def choose(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda":
            local_rank = int(os.environ.get("LOCAL_RANK", 0))
            device = torch.device("cuda", local_rank if device.index is None else device.index)
            torch.cuda.set_device(device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, AttributeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"--device {name} cannot be used ({reason}); try --device cpu") from error
    torch.backends.cudnn.deterministic = True  # a resumed run must repeat an unbroken one
    torch.set_flush_denormal(True)  # the moments of idle units decay into this slow range
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    return device


@contextmanager
def first_rank_first() -> Iterator[None]:
    if distributed.is_initialized() and distributed.get_rank() > 0:
        distributed.barrier()
    yield
    if distributed.is_initialized() and distributed.get_rank() == 0:
        distributed.barrier()


def leave() -> None:
    if distributed.is_initialized():
        distributed.barrier()
        distributed.destroy_process_group()
