"""Files and observations as users see them, in searches and in SQL."""

import sqlalchemy as sa

from archive.store.schema import contents, files, observations

SIZE = sa.func.coalesce(contents.c.size, files.c.size)
SHA256 = sa.case((contents.c.complete, contents.c.digest))
FILES_AND_CONTENTS = files.outerjoin(contents, contents.c.id == files.c.content_id)
# An observation counts once for each file whose current version holds it.
OBSERVED = observations.join(files, files.c.content_id == observations.c.content_id)

FILES = sa.select(
    *files.c["id", "path", "kind", "status", "present", "version"],
    SIZE.label("size"),
    SHA256.label("sha256"),
    *files.c["healpix_nside", "healpix_pixnum", "reason"],
).select_from(FILES_AND_CONTENTS)

OBSERVATIONS = sa.select(
    files.c.id.label("file_id"),
    *files.c["path", "kind"],
    *observations.c["part", "row", "object", "ra", "dec", "mjd_start", "mjd_end", "exposure"],
    *observations.c["band", "instrument", "wavelength_min", "wavelength_max", "resolving_power"],
).select_from(OBSERVED)
