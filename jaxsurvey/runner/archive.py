"""The container of checkpoints and saved results: a NumPy ``.npz`` with a JSON header and no pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

FORMAT = 1


class Damaged(ValueError):
    """The bytes are cut short, altered, or not one of these archives."""


def pack(header: dict[str, Any], arrays: Iterable[Any]) -> bytes:
    """The archive's bytes. Its members are ``header`` (UTF-8 JSON) and ``arr_0``, ``arr_1``, ..."""
    text = json.dumps({"format": FORMAT, **header}).encode()
    content = io.BytesIO()
    np.savez(content, *arrays, header=np.frombuffer(text, np.uint8))
    return content.getvalue()


def unpack(content: bytes) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The header and arrays, once their checksums have been verified."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:

            def member(name: str) -> np.ndarray:
                return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

            header = json.loads(member("header").tobytes())
            version = header["format"]
            arrays = [member(f"arr_{i}") for i in range(len(archive.namelist()) - 1)] if version == FORMAT else []
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError, RuntimeError) as error:
        raise Damaged("it is cut short, or jaxsurvey did not write it") from error
    if version != FORMAT:
        raise ValueError(f"it has format {version}, and this jaxsurvey reads format {FORMAT}; upgrade jaxsurvey")
    return header, arrays
