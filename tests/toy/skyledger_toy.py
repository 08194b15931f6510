"""Two toy formats, in a package of their own. They use only what is public."""

import numpy as np

from archive import DamagedFileError, plugin

MAGIC = b"#PHOTOMETER\n"
RECORD = np.dtype([("mjd", "<f8"), ("magnitude", "<f4"), ("error", "<f4")])


def _value(text):
    try:
        return float(text)
    except ValueError:
        return text


class PhotometerLog(plugin.Format):
    """MAGIC, lines of KEY=VALUE, an empty line, and then a RECORD for each reading."""

    kind = "toy-log"
    product = "timeseries"
    rules = {"toy.order": "warning"}

    def recognises(self, head):
        return head.startswith(MAGIC)

    def read(self, source):
        header, gap, _ = source.read(0, 4096).partition(b"\n\n")
        start = len(header) + len(gap)
        if not gap or (source.size - start) % RECORD.itemsize:
            raise DamagedFileError("it ends inside its header or inside a reading")
        cards = []
        for line in header.split(b"\n"):
            key, _, value = line.decode().partition("=")
            cards.append(plugin.Card(key, _value(value), "", line + b"\n"))
        readings = plugin.Part(
            "READINGS",
            "table",
            cards,
            header_end=b"\n",
            data=plugin.Window(source, start, source.size - start),
            layout=plugin.layout(RECORD, {"mjd": "d", "magnitude": "mag", "error": "mag"}),
        )
        return plugin.Document(self.kind, [readings])

    def observations(self, document):
        (readings,) = document.parts
        header, times = readings.header, plugin.column(readings, "mjd").tolist()
        yield plugin.Observation(
            part=0,
            names=(header["STAR"],),
            ra=header.get("RA"),
            dec=header.get("DEC"),
            mjd_start=min(times, default=None),
            mjd_end=max(times, default=None),
            band=header.get("BAND"),
        )

    def check(self, document, file_name):
        if (np.diff(plugin.column(document.parts[0], "mjd")) < 0).any():
            yield 0, "toy.order", "the readings are not in order of time"

    def measurements(self, document, part, row):
        columns = (plugin.column(document.parts[part], name).tolist() for name in RECORD.names)
        for mjd, magnitude, error in zip(*columns, strict=True):
            yield plugin.Measurement(mjd, magnitude, error, "mag")

    def preview(self, document):
        star = document.parts[0].header["STAR"]
        return plugin.LightCurve(star, list(self.measurements(document, 0, None)))


class ToySpectrum(plugin.Fits):
    """A FITS image of two rows: wavelengths in nm, and fluxes in Jy."""

    kind = "toy-spectrum"
    product = "spectrum"
    calibration_level = 2

    def claims(self, document):
        return document.parts[0].header.get("INSTRUME") == "TOYSPEC"

    def spectra(self, document, part, row):
        wavelength, flux = self.array(document.parts[part], None)
        yield plugin.Spectrum(None, wavelength, "nm", flux, "Jy", np.full(len(flux), np.nan), "Jy")
