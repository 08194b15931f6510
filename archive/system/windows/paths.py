r"""This module converts between the paths of an archive and those of Windows.

Windows is given every path with the prefix \\?\, which lifts its limit of 260 characters. The rules
are those of Microsoft's page "Naming Files, Paths, and Namespaces".
"""

import errno
import glob
import ntpath
import os
import re

from archive.system.paths import AnyPath, decode_path, is_absolute, is_windows_path

IGNORES_CASE = True
_PREFIX, _SHARE_PREFIX = "\\\\?\\", "\\\\?\\UNC\\"
_DEVICE_PREFIXES = ("//./", "//?/")
_PREFIX_OF_DRIVE = re.compile(r"^//\?/(?=[A-Za-z]:)")
_PREFIX_OF_SHARE = re.compile(r"^//\?/UNC/", re.I)
_DRIVE = re.compile(r"^[a-z]:(?=/)")
_SERVER_AND_SHARE = re.compile(r"^//(?![.?]/)[^/]+/[^/]+")
_FORBIDDEN = re.compile(r'[\x00-\x1f<>:"\\|?*\ud800-\udfff]|[. ]\Z')
_DEVICE_NAME = re.compile(
    r"^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³])(?= *(\.|\Z))", re.I
)


def _add_prefix(path: str) -> str:
    if path.startswith(_DEVICE_PREFIXES):
        return path.replace("/", "\\")
    plain = ntpath.normpath(path)
    return _SHARE_PREFIX + plain[2:] if plain.startswith("\\\\") else _PREFIX + plain


def to_native(path: AnyPath) -> AnyPath:
    text = decode_path(path)
    if not is_absolute(text):
        return path
    if not is_windows_path(text):
        raise FileNotFoundError(errno.ENOENT, "it is a path on another system", path)
    native = _add_prefix(text)
    return os.fsencode(native) if isinstance(path, bytes) else native


def from_native(path: str) -> str:
    path = _PREFIX_OF_DRIVE.sub("", path.replace("\\", "/"))
    return _PREFIX_OF_SHARE.sub("//", path)


def use_slashes(typed: str) -> str:
    # A program that is given "D:\My data\" gets a quotation mark in place of the last backslash.
    return from_native(re.sub(r'"\Z', "/", typed))


def _spell_root(path: str) -> str:
    """Return a path with one spelling of its drive or share, whose case Windows leaves as typed."""
    path = _DRIVE.sub(lambda drive: drive[0].upper(), path)
    path = _SERVER_AND_SHARE.sub(lambda share: share[0].lower(), path)
    return path if path.endswith(":/") else path.rstrip("/")


def make_absolute(typed: str) -> str:
    return _spell_root(from_native(ntpath.abspath(typed)))


def resolve_links(path: str) -> str:
    # This also gives each name its true case and its long form, and a mapped drive its share.
    return _spell_root(from_native(ntpath.realpath(to_native(path))))


def spell_as_on_disk(path: bytes) -> bytes:
    given = decode_path(path)
    real = resolve_links(given)
    given_names, real_names = given.lower().split("/"), real.lower().split("/")
    # A short name such as FRAME_~1.FIT has a tilde. Any other difference comes from a link.
    is_same_place = len(given_names) == len(real_names) and all(
        one == other or "~" in one for one, other in zip(given_names, real_names, strict=True)
    )
    return os.fsencode(real) if is_same_place else path


def expand_wildcards(typed: str) -> list[str]:
    pattern = use_slashes(ntpath.expanduser(typed))
    if not re.search(r"[*?]", pattern):
        return [typed]
    return sorted(glob.glob(pattern.replace("[", "[[]"))) or [typed]  # Here [ is no wildcard.


def make_legal_name(name: str) -> str:
    return _DEVICE_NAME.sub(r"\1_", _FORBIDDEN.sub("_", name))
