"""This module wraps a plugin, so that a fault in it affects one file and names the package."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from archive.errors import ArchiveError, PackageError
from archive.formats.base import Format
from archive.formats.fits import Fits
from archive.formats.plugins import check_results
from archive.model.blobs import Blob
from archive.model.documents import Document
from archive.model.previews import Preview

log = logging.getLogger("archive")

Item = TypeVar("Item")


class _Guard:
    def __init__(self, entry: Format, package: str) -> None:
        self._entry, self._package = entry, package

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Raise any unexpected exception as a PackageError."""
        try:
            yield
        except (ArchiveError, OSError):
            raise
        except Exception as error:
            raise PackageError(f"the package {self._package} failed on it: {error!r}") from error

    def answer(self, question: Callable[[Item], bool], asked: Item) -> bool:
        """Ask whether a file is the plugin's. A failure means no, so that other formats get it."""
        try:
            return bool(question(asked))
        except Exception as error:
            log.warning(
                "The package %s failed to tell whether a file is its own: %r", self._package, error
            )
            return False

    def read(self, read: Callable[[Blob], Document], content: Blob) -> Document:
        with self._blamed():
            return check_results.check_document(self._entry, read(content), content)

    def preview(self, preview: Callable[[Document], object], document: Document) -> Preview | None:
        with self._blamed():
            return check_results.check_preview(preview(document))

    def each(
        self,
        method: Callable[..., Iterable[Item]],
        check_item: Callable[[Format, Document, Item], Item | None],
        document: Document,
        *arguments: object,
    ) -> Iterator[Item]:
        """Yield the checked results of a method that gives several."""
        with self._blamed():
            items = method(document, *arguments) or ()
            yield from filter(None, (check_item(self._entry, document, item) for item in items))


def guard_format(entry: Format, package: str) -> Format:
    """Wrap the public methods of a plugin's format, and return it.

    They are replaced on the instance, so that `Format._overrides` still sees those of the class.
    """
    checked = _Guard(entry, package)
    vars(entry).update(
        recognises=partial(checked.answer, entry.recognises),
        read=partial(checked.read, entry.read),
        preview=partial(checked.preview, entry.preview),
        observations=partial(checked.each, entry.observations, check_results.check_observation),
        check=partial(checked.each, entry.check, check_results.check_breach),
        spectra=partial(checked.each, entry.spectra, check_results.check_spectrum),
        measurements=partial(checked.each, entry.measurements, check_results.check_measurement),
    )
    if isinstance(entry, Fits):
        vars(entry).update(claims=partial(checked.answer, entry.claims))
    return entry
