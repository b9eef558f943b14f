"""Writes the commands that the examples print, so that they can be pasted into the user's shell."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path


def command_line(words: list[str | Path]) -> str:
    """Join a program and its arguments, with the quotes that this system's shell needs."""
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    line = " ".join(_quoted_for_windows(str(word)) for word in words)
    # PowerShell runs a quoted program only after "&", which cmd refuses. Only cmd sets PROMPT.
    return f"& {line}" if line.startswith('"') and "PROMPT" not in os.environ else line


def _quoted_for_windows(word: str) -> str:
    return word if re.fullmatch(r"[\w.:/\\~+-]+", word) else f'"{word}"'


def charts_command(folder: Path) -> str:
    """Return the command that opens a folder in this Python's TensorBoard."""
    viewer = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
    return command_line([viewer, "--logdir", folder])
