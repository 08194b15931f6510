"""This package simulates small files of every kind, without using Skyledger's own writers."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from archive.errors import UsageError
from archive.examples import binary_files, fits_files, night


def to_bytes(hdus: Any, *, checksum: bool = False) -> bytes:
    if checksum:
        for hdu in hdus:
            # A date in the comment would make each run give other bytes.
            hdu.add_checksum(when="example")
    stream = io.BytesIO()
    hdus.writeto(stream)
    return stream.getvalue()


def build_example_files() -> dict[str, bytes]:
    """Return the bytes of the examples by relative path, without the night's FITS frames."""
    return {
        "images/m42_V.fits": to_bytes(
            fits_files.simulate_image("M 42", 83.8221, -5.3911, "2024-03-05T21:30:00")
        ),
        "images/m42_R.fits": to_bytes(
            fits_files.simulate_image(
                "M42", 83.8221, -5.3911, "2024-03-06T00:45:00", band="R", exposure=120
            )
        ),
        "images/sirius.fits": to_bytes(
            fits_files.simulate_image(
                "Sirius", 101.28716, -16.71612, "2024-03-07T20:00:00", exposure=0.5
            )
        ),
        "tables/catalogue.fits": to_bytes(fits_files.simulate_catalogue()),
        "desi/spectra-64-5299.fits": to_bytes(fits_files.simulate_desi(), checksum=True),
        "desi/coadd-main-dark-5299.fits": to_bytes(
            fits_files.simulate_desi(coadd=True, first_exposure=6000), checksum=True
        ),
        "eso/ex_lup.fits": to_bytes(fits_files.simulate_eso(), checksum=True),
        "omdx/meteor.fits": to_bytes(fits_files.simulate_omdx()),
        **{f"cmunipack/frame{n}.pht": binary_files.simulate_cmunipack(n) for n in range(8)},
        "hipparcos/fovc.dat": binary_files.simulate_fovc(),
        "hipparcos/star.dat": binary_files.simulate_star_file(),
        "night/stack_Ha.xisf": night.simulate_stack(),
    }


def write_examples(directory: Path) -> list[Path]:
    """Write all examples into a folder, and return their paths. No file is overwritten."""
    frames = {f"night/{name}.fits": to_bytes(hdus) for name, hdus in night.simulate_night().items()}
    files = {
        directory / name: content for name, content in (build_example_files() | frames).items()
    }
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise UsageError(
                    "a different file of this name exists",
                    file=str(path),
                    remedy="Choose an empty folder",
                )
        for path, content in files.items():
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
    except OSError as error:
        failed_path = str(error.filename or directory)  # A full disk names no file.
        raise UsageError(f"it cannot be written: {error.strerror}", file=failed_path) from None
    return list(files)
