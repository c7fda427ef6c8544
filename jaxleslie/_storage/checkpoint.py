"""A grid's finished chunks on disk."""

import os
from pathlib import Path
from typing import Any

from jaxleslie._errors import InputError
from jaxleslie._files import write_atomically
from jaxleslie._search.blocks import Outcome
from jaxleslie._storage.codec import describes, encode
from jaxleslie._storage.saved import DAMAGED, archive, restore
from jaxleslie._storage.versions import read_manifest, write_manifest

KIND = "jaxleslie checkpoint"


class Checkpoint:
    """A folder in which `grid` or `by_site` keeps each finished chunk. Running the same job again resumes from it.

    The checkpoint of another model, data set or search is refused, and left as it is.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def resume(self, job: dict[str, Any]) -> dict[int, Outcome]:
        path, chunks = self.folder / "job.json", sorted(self.folder.glob("chunk-*.npz"))
        self._manifest = write_manifest(KIND, job={name: encode(part, None) for name, part in job.items()})
        if not path.exists() and not chunks:
            return {}
        try:
            stored = read_manifest(path.read_bytes(), KIND, path)["job"]
            differing = [name for name, part in job.items() if name not in stored or not describes(stored[name], part)]
        except InputError:
            raise
        except (FileNotFoundError, *DAMAGED):
            raise InputError(
                f"{path} is missing or damaged, so the chunks beside it cannot be trusted. Use another folder."
            ) from None
        if differing:
            raise InputError(
                f"{self.folder} holds the checkpoint of another {'run' if 'sites' in job else 'grid'}: "
                f"the {' and '.join(differing)} differ. "
                "Use another folder, or delete that one to start afresh."
            )
        done = {}
        for chunk in chunks:
            try:
                done[int(chunk.stem.removeprefix("chunk-"))] = restore(chunk)
            except ValueError:  # a damaged chunk is fitted again
                continue
        return done

    def keep(self, index: int, outcome: Outcome) -> None:
        if not (self.folder / "job.json").exists():
            write_atomically(self.folder / "job.json", self._manifest)
        write_atomically(self.folder / f"chunk-{index:06}.npz", archive(outcome))
