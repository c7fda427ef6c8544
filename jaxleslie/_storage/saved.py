"""Saved results: NumPy archives with a JSON manifest, and no pickle."""

import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxleslie._errors import InputError
from jaxleslie._files import write_atomically
from jaxleslie._storage.codec import decode, encode
from jaxleslie._storage.versions import read_manifest, write_manifest

KIND = "jaxleslie result"
DAMAGED = (KeyError, ValueError, TypeError, AttributeError, IndexError, OverflowError, RecursionError)


def archive(result: Any) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    manifest = write_manifest(KIND, content=encode(result, arrays))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as packed:  # members carry no date, so equal results give equal bytes
        packed.writestr(zipfile.ZipInfo("manifest.json"), manifest, zipfile.ZIP_DEFLATED)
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


def _unzip(content: bytes) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as packed:
            return {name: packed.read(name) for name in packed.namelist()}
    except MemoryError:
        raise
    except Exception as error:  # a damaged header can name any compression or encryption, each with errors of its own
        raise ValueError("not a whole archive") from error


def restore(path: str | os.PathLike[str], *, custom: Iterable[Any] = ()) -> Any:
    """Read back what `save` wrote. `custom` lists any classes and functions of your own that the model uses."""
    try:
        members = _unzip(path.read() if hasattr(path, "read") else Path(path).read_bytes())
        manifest = read_manifest(members["manifest.json"], KIND, path)
        arrays = {
            name[:-4]: np.load(io.BytesIO(content), allow_pickle=False)
            for name, content in members.items()
            if name.endswith(".npy")
        }
        try:
            return decode(manifest["content"], arrays, custom)
        except InputError as error:
            raise InputError(f"Cannot restore {path}. {error}") from None
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (EOFError, *DAMAGED):
        raise InputError(f"{path} is damaged, or was not saved by jaxleslie.") from None
