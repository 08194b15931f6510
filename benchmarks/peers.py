"""This module holds the programs that Skyledger is compared with.

Run `python -m benchmarks.peers NAME ARGUMENT...`, where NAME is one of the functions.
"""

import os
import sys


def ccdproc(folder):
    from ccdproc import ImageFileCollection

    for night, _, names in os.walk(folder):
        if names:
            assert len(ImageFileCollection(night, keywords="*").summary) == len(names)


def bare_store(folder, output):
    """Do only what storing arrays demands, with no parsing and no database, to show the limit.

    That is a file's SHA-256, each chunk's CRC-32, SHA-256 and compression, and a synced write.
    """
    import hashlib
    import zlib
    from collections import deque
    from concurrent.futures import ThreadPoolExecutor

    from archive.store.chunks import codec, threads

    def pack(chunk):
        return hashlib.sha256(chunk).digest(), codec.compress_shuffled(chunk, 4)

    pool, waiting, digest = threads.get_thread_pool(), deque(), hashlib.sha256()
    with open(next(os.scandir(folder)), "rb") as source, open(output, "wb") as packs:
        with ThreadPoolExecutor(1) as syncer:
            for number, chunk in enumerate(iter(lambda: source.read(codec.CHUNK_BYTES), b"")):
                digest.update(chunk)
                zlib.crc32(chunk)
                waiting.append(pool.submit(pack, chunk))
                if len(waiting) > threads.MAX_CHUNKS_IN_FLIGHT:
                    packs.writelines(waiting.popleft().result())
                if number % 40 == 0:  # This is about one pack.
                    syncer.submit(os.fsync, packs.fileno())
        packs.writelines(piece for future in waiting for piece in future.result())
        packs.flush()
        os.fsync(packs.fileno())


def pandas(folder, db, driver):
    import sqlite3

    from astropy.table import Table

    frame = Table.read(f"{folder}/table.fits", character_as_bytes=False).to_pandas()
    frame.to_sql(
        "t", sqlite3.connect(db) if driver == "sqlite3" else f"sqlite:///{db}", index=False
    )


def read_csv(folder, db):
    import pandas

    pandas.read_csv(f"{folder}/sources.csv").to_sql("t", f"sqlite:///{db}", index=False)


def executemany(folder, db):
    """Insert the rows of cmunipack_objects and cmunipack_measurements, with no index or hash."""
    import sqlite3
    import struct

    import numpy as np

    connection = sqlite3.connect(db)
    connection.execute("CREATE TABLE objects (file, row, id, global_id, x, y, sky, sigma, fwhm)")
    connection.execute("CREATE TABLE measurements (file, row, object, aperture, mag, error, code)")
    for number, entry in enumerate(os.scandir(folder)):
        with open(entry, "rb") as stream:
            raw = stream.read()
        at = 580 + struct.unpack_from("<i", raw, 576)[0]
        (apertures,) = struct.unpack_from("<i", raw, at)
        (count,) = struct.unpack_from("<i", raw, at + 4 + 12 * apertures)
        objects = np.frombuffer(raw, "<i4,<i4,<f8,<f8,<f8,<f8,<f8", count, at + 8 + 12 * apertures)
        columns = [
            [number] * count,
            range(count),
            *(objects[n].tolist() for n in objects.dtype.names),
        ]
        connection.executemany(
            "INSERT INTO objects VALUES (?,?,?,?,?,?,?,?,?)", zip(*columns, strict=True)
        )
        total = count * apertures
        measured = np.frombuffer(raw[-12 * total :], "<i4").reshape(-1, 3)
        ids = np.repeat(objects["f0"], apertures), np.tile(np.arange(apertures), count)
        values = (*ids, measured[:, 0] / 2**24, measured[:, 1] / 2**24, measured[:, 2])
        columns = [[number] * total, range(total), *(column.tolist() for column in values)]
        connection.executemany(
            "INSERT INTO measurements VALUES (?,?,?,?,?,?,?)", zip(*columns, strict=True)
        )
    connection.commit()


def q3c(folder, url):
    """Load a catalogue into PostgreSQL with a binary COPY, and then index it."""
    import numpy as np
    import psycopg
    from astropy.io import fits

    rows = fits.getdata(next(os.scandir(folder)).path)
    layout = [("count", ">i2")]
    for name in rows.names:
        layout += [(f"size of {name}", ">i4"), (name, rows.dtype[name])]
    packed = np.empty(len(rows), layout)
    packed["count"] = len(rows.names)
    for name in rows.names:
        packed[f"size of {name}"], packed[name] = rows.dtype[name].itemsize, rows[name]
    with psycopg.connect(url) as connection:
        connection.execute("CREATE EXTENSION q3c")
        connection.execute("CREATE TABLE t (id int8, ra float8, dec float8, mjd float8, mag real)")
        with connection.cursor().copy("COPY t FROM STDIN (FORMAT BINARY)") as copy:
            copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8) + packed.tobytes() + b"\xff\xff")
        for key in ("q3c_ang2ipix(ra, dec)", "id", "mjd"):
            connection.execute(f"CREATE INDEX ON t ({key})")


def search_around_sky(targets, output, *folders):
    from astropy import units
    from astropy.coordinates import SkyCoord, search_around_sky
    from astropy.table import Table, vstack

    tables = [Table.read(next(os.scandir(folder)).path) for folder in folders]
    sources, asked = vstack(tables) if tables[1:] else tables[0], Table.read(targets)
    places = (
        SkyCoord(t[t.colnames[n]], t[t.colnames[n + 1]], unit="deg")
        for t, n in ((asked, 0), (sources, 1))
    )
    rows, matched, separations, _ = search_around_sky(*places, 1 * units.arcsec)
    matches = sources[matched]
    matches["target_row"], matches["separation"] = rows, separations.arcsec
    matches.write(output, overwrite=True)


def to_csv(db, output):
    """Write the rows and columns that `search` lists. Unlike `search`, this does not sort them."""
    import sqlite3

    import pandas

    query = """
        SELECT file_id, path, kind, part, "row", object, ra, dec, mjd_start, mjd_end, exposure,
            band, instrument, wavelength_min, wavelength_max, resolving_power, version, night, type,
            product, false AS rejected
        FROM observations
    """
    is_url = db.startswith("postgresql:")
    connection = db.replace(":", "+psycopg:", 1) if is_url else sqlite3.connect(db)
    pandas.read_sql(query, connection).to_csv(output, index=False)


def scandir(folder):
    for entry in os.scandir(folder):
        scandir(entry.path) if entry.is_dir() else entry.stat()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
