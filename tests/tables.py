"""Cut and edit every table of some real files, and ask astropy and fitsverify about the result.

python -m tests.tables FOLDER...
"""

import logging
import re
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits

from archive import Archive, ArchiveError
from tests.support import content, fitsverify_errors


def tables(path):
    """Return the tables that astropy can read, each with its columns as arrays."""
    found = {}
    with fits.open(path, disable_image_compression=True, memmap=False) as hdus:
        for number, hdu in enumerate(hdus):
            is_table = isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
            if is_table and not (hdu.header.get("ZIMAGE") or hdu.header.get("ZTABLE")):
                try:
                    found[number] = {name: np.array(hdu.data[name]) for name in hdu.data.names}
                except (ValueError, TypeError, KeyError, AssertionError, fits.VerifyError):
                    continue
    return found


def differing(found, wanted):
    def same(one, other):
        if one.dtype == object:
            return len(one) == len(other) and all(
                map(same, map(np.array, one), map(np.array, other))
            )
        if one.dtype.kind in "SU":
            one, other = np.char.rstrip(one), np.char.rstrip(other)
        return not (one.size or other.size) or np.array_equal(
            one, other, equal_nan=one.dtype.kind in "fc"
        )

    return [name for name in wanted if not same(found[name], wanted[name])]


def _errors(path):
    """Return the errors by their kind alone, since rows and cards move."""
    return {re.sub(r"\d+", "#", line) for line in fitsverify_errors(path)}


def _divider(path, number, columns):
    """Find a column of plain numbers, and a value that some but not all of them exceed."""
    with fits.open(path, disable_image_compression=True) as hdus:
        plain = [c.name for c in hdus[number].columns if c.null is None and c.bscale in (None, 1)]
    for name in filter(re.compile(r"\w+").fullmatch, plain):
        cells = columns[name]
        if cells.ndim == 1 and cells.dtype.kind in "iuf" and np.isfinite(cells).all():
            if len(distinct := np.unique(cells)) > 1:
                return name, distinct[(len(distinct) - 1) // 2]
    return None


def check_table(path, number, columns, folder):
    """Yield each job that was done, and what is wrong with its result."""
    if not (divider := _divider(path, number, columns)):
        return
    name, middle = divider
    above, condition, known = columns[name] > middle, f"{name}>{middle.item()!r}", _errors(path)
    taken = above
    if fits.getheader(path, number).get("EXTNAME") == "EXP_FIBERMAP":  # a coadd has them all
        taken = np.isin(columns["TARGETID"], columns["TARGETID"][above])
    jobs = {
        "cut": {key: cells[taken] for key, cells in columns.items()},
        "cell": columns | {name: np.where(above, middle, columns[name])},
        "delete": {key: cells[~above] for key, cells in columns.items()},
    }
    for job, wanted in jobs.items():
        here = folder / f"{number}-{job}"
        here.mkdir()
        with Archive(shutil.copy(folder / "archive.db", here)) as sky:
            try:
                if job == "cut":
                    made, *_ = sky.extract(1, rows=condition, to=here)
                else:
                    change = {"cell": {name: middle}} if job == "cell" else {"delete_rows": True}
                    sky.edit(1, rows=condition, part=number, **change)
                    (made,) = sky.export(1, to=here)
                    (first,) = sky.export(1, to=here / "first", version=1)
                    assert content(first) == content(path) and not len(sky.verify())
            except ArchiveError as error:
                yield job, "" if "shares its bytes" in str(error) else f"refused: {error}"
                continue
        wrong = [*differing(tables(made)[number], wanted), *(_errors(made) - known)]
        yield job, ", ".join(wrong)
        shutil.rmtree(here)


def check(path, folder):
    """Yield the number of a table, a job, and what is wrong."""
    try:
        found = tables(path)
    except (OSError, ValueError, TypeError):
        return
    with Archive(folder / "archive.db") as sky:
        if not found or sky.ingest(path).not_archived:
            return
    for number, columns in found.items():
        yield from ((number, *result) for result in check_table(path, number, columns, folder))


def main(folders):
    warnings.simplefilter("ignore")
    logging.disable()
    counts = Counter()
    for path in sorted(p for folder in folders for p in Path(folder).rglob("*") if p.is_file()):
        with tempfile.TemporaryDirectory() as folder:
            for number, job, wrong in check(path, Path(folder)):
                counts[job, "wrong" if wrong else "right"] += 1
                if wrong:
                    print(f"{path}, HDU {number}, {job}: {wrong}", flush=True)
    print(dict(counts))
    return not counts or any(verdict == "wrong" for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
