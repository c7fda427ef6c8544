"""Damaged entries in JAX's compilation cache.

JAX writes an entry in place, so a run that is killed can leave half of one. It never writes over an entry,
so every later run would complain and compile again.
"""

from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax


@cache
def replace_damaged_entries() -> None:
    """Have JAX delete an entry that it cannot read, and then treat it as absent.

    JAX has no public hook for this. If its private one has moved, entries are left as JAX leaves them.
    """
    try:
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    @wraps(read)
    def read_or_delete(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception:  # JAX turns any error here into a warning, and so does it one from `unlink`
            Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache").unlink(missing_ok=True)
            return None, None

    compilation_cache.get_executable_and_time = read_or_delete
