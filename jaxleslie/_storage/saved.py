"""Saved results and grid checkpoints: NumPy archives with a JSON manifest, and no pickle."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxleslie._errors import InputError, check_version
from jaxleslie._files import write_atomically
from jaxleslie._search.blocks import Outcome
from jaxleslie._storage.codec import decode, encode

VERSION = 1
_DAMAGED = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError)


def _check_manifest(manifest: dict[str, Any], kind: str, path: Any) -> None:
    if manifest["format"] != kind:
        raise KeyError("format")
    check_version(manifest["version"], VERSION, str(path))


def archive(result: Any) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": "jaxleslie result", "version": VERSION, "content": encode(result, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as packed:  # members carry no date, so equal results give equal bytes
        packed.writestr(zipfile.ZipInfo("manifest.json"), json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            packed.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a fit, grid, posterior or any other result, with its model, data and versions. The write is atomic."""
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Pass overwrite=True to replace it.")
    write_atomically(Path(path), archive(result))


def restore(path: str | os.PathLike[str], *, custom: Iterable[Any] = ()) -> Any:
    """Read back what `save` wrote. `custom` lists any classes and functions of your own that the model uses."""
    try:
        with zipfile.ZipFile(path) as packed:
            manifest = json.loads(packed.read("manifest.json"))
            _check_manifest(manifest, "jaxleslie result", path)
            names = (name for name in packed.namelist() if name.endswith(".npy"))
            arrays = {name[:-4]: np.load(io.BytesIO(packed.read(name)), allow_pickle=False) for name in names}
        try:
            return decode(manifest["content"], arrays, custom)
        except InputError as error:
            raise InputError(f"Cannot restore {path}. {error}") from None
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except _DAMAGED:
        raise InputError(f"{path} is damaged, or was not saved by jaxleslie.") from None


class Checkpoint:
    """A folder in which `grid` keeps each finished chunk. Running the same grid again resumes from it.

    The checkpoint of another model, data set or search is refused, and left as it is.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def resume(self, job: dict[str, Any]) -> dict[int, Outcome]:
        path, described = self.folder / "job.json", {name: encode(part, None) for name, part in job.items()}
        chunks = sorted(self.folder.glob("chunk-*.npz"))
        self._manifest = json.dumps({"format": "jaxleslie checkpoint", "version": VERSION, "job": described}).encode()
        if not path.exists() and not chunks:
            return {}
        try:
            manifest = json.loads(path.read_bytes())
            _check_manifest(manifest, "jaxleslie checkpoint", path)
            differing = [name for name in described if json.dumps(manifest["job"][name]) != json.dumps(described[name])]
        except InputError:
            raise
        except (FileNotFoundError, *_DAMAGED):
            raise InputError(
                f"{path} is missing or damaged, so the chunks beside it cannot be trusted. Use another folder."
            ) from None
        if differing:
            raise InputError(
                f"{self.folder} holds the checkpoint of another grid: the {' and '.join(differing)} differ. "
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
