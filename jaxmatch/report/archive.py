"""The container for saved fits and checkpoints: a zip of JSON and NumPy arrays, with no pickle."""

from __future__ import annotations

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.limits import MOST_BINARY_BYTES, MOST_UNPACKED_BYTES
from jaxmatch.report.writing import replacing

VERSIONS = {"fit": 2, "checkpoint": 1}  # the version that is written, and the newest that is read
_MANIFEST = "manifest.json"


def write(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    """Write nested dicts, lists, numbers, text and arrays. An array that appears twice is stored once."""
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return {"$array": arrays.setdefault(id(item), (f"arrays/{len(arrays)}.npy", item))[0]}
        if isinstance(item, dict):
            return {key: encode(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [encode(value) for value in item]
        item = item.item() if isinstance(item, np.generic) else item
        return {"$float": repr(item)} if isinstance(item, float) and not math.isfinite(item) else item

    header = {"format": f"jaxmatch {kind}", "version": VERSIONS[kind]}
    manifest = json.dumps(header | {"content": encode(content)}, indent=1)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_MANIFEST, manifest)
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[Any]:
    """Yield the content of a file. An error while the caller interprets it is reported as a damaged file."""
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > MOST_BINARY_BYTES or archive.getinfo(_MANIFEST).file_size > MOST_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to {unpacked / 1e9:,.0f} GB. The limit is {MOST_BINARY_BYTES / 1e9:.0f} GB, "
                    f"of which {MOST_UNPACKED_BYTES / 1e9:.0f} may be text. Save the fit with scores=False."
                )
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != f"jaxmatch {kind}":
                raise InputError(f"{path} is a {manifest['format']}, not a jaxmatch {kind}. Check the path.")
            if manifest["version"] > VERSIONS[kind]:
                raise InputError(
                    f"{path} has format version {manifest['version']}, and this jaxmatch reads up to version "
                    f"{VERSIONS[kind]}. Upgrade jaxmatch to open it."
                )
            content = _decode(manifest["content"], archive, {})
        yield content
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is truncated or damaged, or is not a jaxmatch {kind} ({error}). Restore it, or make it again."
        ) from None


def _decode(item: Any, archive: zipfile.ZipFile, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(item, list):
        return [_decode(value, archive, arrays) for value in item]
    if not isinstance(item, dict):
        return item
    if "$float" in item:
        return float(item["$float"])
    if "$array" not in item:
        return {key: _decode(value, archive, arrays) for key, value in item.items()}
    if item["$array"] not in arrays:
        with archive.open(item["$array"]) as member:
            arrays[item["$array"]] = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # to the end, where the checksum is verified
    return arrays[item["$array"]]
