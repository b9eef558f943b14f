"""What the commands in `scripts/` are made of. Importing it makes the examples importable."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
