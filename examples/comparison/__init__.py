"""What bilinear.py and mixture.py share: they define a `Game` and some `Method`s, and `compare`."""

from .flags import Parser
from .game import Game, Method
from .program import compare

__all__ = ["Game", "Method", "Parser", "compare"]
