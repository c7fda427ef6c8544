"""Paths in the commands that are suggested to the user."""

import re
from pathlib import Path


def quoted(path: Path) -> str:
    """A path that can be pasted into a shell. Double quotes serve on every system."""
    return f'"{path}"' if re.search(r"[\s&()';]", str(path)) else str(path)
