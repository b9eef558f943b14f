"""Output that the benchmarks and the reproduction share."""

import os
import platform
import re
from collections.abc import Iterable
from pathlib import Path

import torch


def table(header: list[str], rows: Iterable[list]) -> str:
    """In Markdown, ready for the docs."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = found[1] if found else platform.processor()
    return f"{cpu}, {os.cpu_count()} cores, torch {torch.__version__}"
