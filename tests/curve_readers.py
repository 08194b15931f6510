"""`make readers` compares Kepler, K2 and TESS light curves with those of lightkurve."""

import lightkurve
import numpy as np
import pytest

from tests.support import SHARED, needs_samples

pytestmark = [needs_samples, pytest.mark.filterwarnings("ignore")]
CURVES = [
    "AltaiPony/kplr010002792-2009259160929_llc.fits",
    "AltaiPony/tess2018206045859-s0001-0000000358108509-0120-s_lc.fits",
    "lightkurve/test_K2_interact_generated_custom-lc.fits",
    "lightkurve/tess25155310-s01-first-cadences.fits.gz",
    "lightkurve/synthetic-k2-planet.targ.fits.gz",
]


@pytest.mark.parametrize("name", CURVES)
def test_curves_equal_those_of_lightkurve(lite, name):
    path = SHARED / "wild/files" / name
    lite.ingest(path)
    theirs = lightkurve.read(path)
    if hasattr(theirs, "pipeline_mask"):
        mask = "pipeline" if theirs.pipeline_mask.any() else "all"
        theirs = theirs.to_lightcurve(aperture_mask=mask)
    theirs, ours = theirs.remove_nans(), lite.lightcurve(path)
    np.testing.assert_allclose(ours["value"], np.asarray(theirs.flux.value), 1e-6)
    np.testing.assert_allclose(ours["error"], np.asarray(theirs.flux_err.value), 1e-6)
    np.testing.assert_allclose(ours["bjd_tdb"], theirs.time.jd, rtol=0, atol=1e-3 / 86400)
