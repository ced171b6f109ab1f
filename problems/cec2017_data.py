"""CEC 2017's shift vectors and matrices. They are the organisers', and are not shipped with this package."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path

import numpy as np

from tabcpso_jax.io.files import cache_folder, decode_text

VARIABLE = "TABCPSO_CEC2017_DATA"
URL = (
    "https://raw.githubusercontent.com/P-N-Suganthan/CEC2017/a8426383a5afd171ca0474d02c9eb030518e0344/"
    "CEC2017-Constr-C%2B%2BSept%202024.zip"
)
SHA256 = "b76a7f4ba0bcf8aedd56dd8c1843cda6d47528e190bc0b3159e83930b252c468"


def _matrix_files(number: int, dim: int) -> list[str]:
    if number == 5:
        return [f"M1_5_D{dim}.txt", f"M2_5_D{dim}.txt"]
    return [f"M_{number}_D{dim}.txt"] if number == 2 or number > 20 else []


def _missing(reason: str) -> FileNotFoundError:
    return FileNotFoundError(
        f"CEC 2017's official data is not at hand: {reason}.\nDownload {URL}, unzip it, and set {VARIABLE} to its "
        "inputData folder. Or use generated instances, which are not official: pass generated=True, or --generated."
    )


def _archive() -> zipfile.ZipFile:
    """The official archive from the cache, which a download fills if it is absent or damaged."""
    import pooch

    try:
        path = pooch.retrieve(URL, SHA256, "cec2017.zip", cache_folder(), downloader=pooch.HTTPDownloader(timeout=20))
    except OSError as error:
        raise _missing(f"{VARIABLE} is not set, and the download failed ({error})") from None
    except ValueError as error:
        raise _missing(f"the download has the wrong checksum ({error})") from None
    return zipfile.ZipFile(path)


def _read(name: str, count: int) -> np.ndarray:
    if folder := os.environ.get(VARIABLE):
        found = [path for path in (Path(folder, name), Path(folder, "inputData", name)) if path.is_file()]
        if not found:
            raise _missing(f"{VARIABLE} is {folder!r}, which has no {name}")
        name, content = str(found[0]), found[0].read_bytes()
    else:
        with _archive() as archive:
            content = archive.read(f"inputData/{name}")
    try:
        values = np.array(decode_text(content).split(), np.float64)
    except ValueError as error:
        raise ValueError(f"{name} is damaged ({error}). Restore it from the official archive.") from None
    if values.size != count or not np.isfinite(values).all():
        found_count = np.isfinite(values).sum()
        raise ValueError(
            f"{name} holds {found_count} finite numbers, not {count}. Restore it from the official archive."
        )
    return values


def official(number: int, dim: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The shift and the matrices of one problem."""
    matrices = [_read(name, dim * dim).reshape(dim, dim) for name in _matrix_files(number, dim)]
    return _read(f"shift_data_{number}.txt", 100)[:dim], matrices


def generated(number: int, dim: int, half_width: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Stand-ins of the same kind: a shift well inside the box, and matrices of condition number 3."""
    rng = np.random.default_rng([2017, number, dim])

    def rotation() -> np.ndarray:
        q, r = np.linalg.qr(rng.standard_normal((dim, dim)))
        return q * np.sign(np.diag(r))

    shift = rng.uniform(-0.5 * half_width, 0.5 * half_width, dim)
    return shift, [rotation() * np.linspace(1, 3, dim) @ rotation() for _ in _matrix_files(number, dim)]
