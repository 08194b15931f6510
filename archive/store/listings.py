"""Files and observations as users see them, in searches and in SQL."""

import sqlalchemy as sa

from archive.store.schema import contents, files, observations, versions

SIZE = sa.func.coalesce(contents.c.size, files.c.size)
SHA256 = sa.case((contents.c.complete, contents.c.digest))
FILES_AND_CONTENTS = files.outerjoin(contents, contents.c.id == files.c.content_id)

FILES = sa.select(
    *files.c["id", "path", "kind", "status", "present", "version"],
    SIZE.label("size"),
    SHA256.label("sha256"),
    *files.c["healpix_nside", "healpix_pixnum", "reason"],
).select_from(FILES_AND_CONTENTS)

# Searches see a file's current version, and each earlier one that holds another observation.
FINDABLE = (versions.c.file_id == files.c.id) & versions.c.findable
IS_EARLIER = versions.c.version != files.c.version  # NULL for a file that has no version
IS_CURRENT = ~sa.func.coalesce(IS_EARLIER, sa.false())
_OWN = contents.alias("own")


def _by_version(current: sa.ColumnElement, earlier: sa.ColumnElement) -> sa.ColumnElement:
    """The entry describes the current version, which spares a lookup."""
    content = sa.select(earlier).where(_OWN.c.id == versions.c.content_id).correlate(versions)
    return sa.case((IS_EARLIER, content.scalar_subquery()), else_=current)


KIND = _by_version(files.c.kind, _OWN.c.kind)
STATUS = _by_version(files.c.status, sa.case((_OWN.c.complete, "stored"), else_="indexed"))
FILE_SIZE = _by_version(files.c.size, _OWN.c.size)

# The columns of FILES, for each findable version.
VERSIONS = sa.select(
    *files.c["id", "path"],
    KIND.label("kind"),
    STATUS.label("status"),
    (files.c.present & IS_CURRENT).label("present"),
    sa.func.coalesce(versions.c.version, files.c.version).label("version"),
    SIZE.label("size"),
    SHA256.label("sha256"),
    *(
        sa.case((IS_CURRENT, column)).label(column.name)
        for column in files.c["healpix_nside", "healpix_pixnum", "reason"]
    ),
)

# An observation counts once for each findable version that holds it.
OBSERVED = observations.join(versions, versions.c.content_id == observations.c.content_id).join(
    files, FINDABLE
)
OBSERVATIONS = sa.select(
    files.c.id.label("file_id"),
    files.c.path,
    KIND.label("kind"),
    *observations.c["part", "row", "object", "ra", "dec", "mjd_start", "mjd_end", "exposure"],
    *observations.c["band", "instrument", "wavelength_min", "wavelength_max", "resolving_power"],
    versions.c.version,
).select_from(OBSERVED)
