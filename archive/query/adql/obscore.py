"""This module defines ivoa.obscore, which has a row for each dataset of a stored file."""

from __future__ import annotations

import sqlalchemy as sa

from archive import formats
from archive.formats.base import Format
from archive.model import vo
from archive.store import schema
from archive.store.index import selects
from archive.store.index.selects import Index

_POINT_PRODUCTS = ("spectrum", "timeseries", "visibility")


def _cast_to_text(number: sa.ColumnElement) -> sa.ColumnElement[str]:
    return sa.cast(number, sa.Text)


def _prefix_number(prefix: str, number: sa.ColumnElement) -> sa.ColumnElement[str]:
    """Return the SQL for the prefix followed by the number, or for "" where the number is NULL."""
    return sa.func.coalesce(prefix + _cast_to_text(number), "", type_=sa.Text)


def build_obscore_columns(
    base_url: str, resource: str, index: Index
) -> dict[str, sa.ColumnElement]:
    """Return the SQL for each ObsCore column that the archive can fill, by its name.

    `obs_publisher_did` is made only of numbers that no reindex, upgrade or copy changes.
    """
    o, file_id = index.c, schema.files.c.id
    version = _cast_to_text(schema.versions.c.version)
    in_file = (
        _cast_to_text(o.part)
        + _prefix_number("/", o.row)
        + _prefix_number(".", sa.func.nullif(o.dataset, 0))
    )
    media_types = {entry.kind: entry.media_type for entry in formats.all_formats()}
    point = "POSITION ICRS " + _cast_to_text(o.ra) + " " + _cast_to_text(o.dec)
    return {
        "dataproduct_type": o.product,
        "calib_level": o.level,
        "obs_collection": selects.KIND,
        "obs_id": _cast_to_text(file_id),
        "obs_publisher_did": f"{resource}?"
        + _cast_to_text(file_id)
        + "/"
        + version
        + "/"
        + in_file,
        "access_url": f"{base_url}api/files/"
        + _cast_to_text(file_id)
        + "/download?decompress=true&version="
        + version,
        "access_format": sa.case(media_types, value=selects.KIND, else_=Format.media_type),
        "access_estsize": (selects.FILE_SIZE + 999) // 1000,
        "target_name": o.object,
        "s_ra": o.ra,
        "s_dec": o.dec,
        "s_fov": o.diameter,
        "s_region": sa.func.coalesce(o.region, sa.case((o.product.in_(_POINT_PRODUCTS), point))),
        "t_min": o.mjd_start,
        "t_max": o.mjd_end,
        "t_exptime": o.exposure,
        "em_min": o.wavelength_min * 1e-9,
        "em_max": o.wavelength_max * 1e-9,
        "em_res_power": o.resolving_power,
        "facility_name": o.facility,
        "instrument_name": o.instrument,
        "file_id": file_id,
        "band": o.band,
    }


OBSCORE_TABLE = vo.TapTable(
    "ivoa",
    "ivoa.obscore",
    "Each image, spectrum, time series or catalogue that is stored",
    [
        *vo.OBSCORE_COLUMNS.values(),
        vo.COMMON_COLUMN_NOTES["file_id"],
        vo.COMMON_COLUMN_NOTES["band"],
    ],
    vo.FILE_FOREIGN_KEYS,
    utype="ivo://ivoa.net/std/obscore#table-1.1",
)
