"""The commands that the examples print."""

import shlex
import sys
from pathlib import PureWindowsPath

import pytest

from commands import command_line


def test_a_posix_shell_reads_the_same_words(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    words = ["/my env/python", "-m", "it's", "a&b $HOME"]
    assert shlex.split(command_line(words)) == words


@pytest.mark.parametrize(
    "program, is_cmd, start",
    [
        (r"C:\env\python.exe", False, r"C:\env\python.exe"),
        (r"C:\My env\python.exe", True, r'"C:\My env\python.exe"'),
        (r"C:\My env\python.exe", False, r'& "C:\My env\python.exe"'),
    ],
)
def test_windows_gets_double_quotes_and_only_where_needed(monkeypatch, program, is_cmd, start):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setenv("PROMPT", "$P$G") if is_cmd else patch.delenv("PROMPT", raising=False)
        line = command_line([program, "--logdir", PureWindowsPath("runs/gan"), "R&D(2)"])
    assert line == start + r' --logdir runs\gan "R&D(2)"'
