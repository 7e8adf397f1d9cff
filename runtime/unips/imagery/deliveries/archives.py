"""A zip or a tar as a product's files. Its format is detected from its content, whatever its name.

GDAL reads a zip, a tar and a gzipped tar in place. Any other compression is unpacked into a temporary folder.
"""

import lzma
import posixpath
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from unips.errors import InputError
from unips.imagery.deliveries.listing import LARGEST_METADATA, Folder, Listing
from unips.storage.aliases import is_utf8, link_as

# The offset and the bytes of each format's magic number.
SIGNATURES = {
    "zip": (0, b"PK"),
    "tar": (257, b"ustar"),
    "tar.gz": (0, b"\x1f\x8b"),
    "tar.bz2": (0, b"BZh"),
    "tar.xz": (0, b"\xfd7zXZ"),
    "7z": (0, b"7z\xbc\xaf"),
    "rar": (0, b"Rar!"),
    "zstd": (0, b"\x28\xb5\x2f\xfd"),
}
METADATA = ".xml", ".txt", ".json", ".imd", ".til", ".rpb"
_ZIP_IN_PLACE = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
_DAMAGE = tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, OSError, NotImplementedError


def _kind(path: Path) -> str | None:
    """The key in SIGNATURES of the file's format, or None if it is no archive."""
    with path.open("rb") as file:
        start = file.read(tarfile.BLOCKSIZE)
    if start == bytes(tarfile.BLOCKSIZE):  # a tar with no members
        return "tar"
    kinds = [kind for kind, (offset, mark) in SIGNATURES.items() if start.startswith(mark, offset)]
    return "tar" if "tar" in kinds else next(iter(kinds), None)


def is_archive(path: Path) -> bool:
    return path.is_file() and _kind(path) is not None


def _normalised(member: str) -> str:
    """A member's name as a relative path with forward slashes."""
    return posixpath.normpath(member.replace("\\", "/")).lstrip("/")


class _InPlace(Listing):
    """An archive that GDAL reads without unpacking it.

    `texts` holds the members that may be metadata, because seeking back to one would decompress a tar again.
    """

    def __init__(self, path: Path, kind: str, names: list[str], texts: dict[str, bytes]) -> None:
        super().__init__(str(path), str(path), names)
        self.texts, archive = texts, path.absolute()
        # GDAL detects gzip from the suffix, and takes the path between braces. An unsuitable name gets an alias.
        gzipped = archive.name.lower().endswith((".tar.gz", ".tgz"))
        if gzipped != (kind == "tar.gz") or not is_utf8(str(archive)) or {"{", "}"} & set(str(archive)):
            archive = link_as(archive, f"archive.{kind}")
        self.prefix = f"/vsi{kind[:3]}/{{{archive}}}/"

    def location(self, name: str) -> str:
        return self.prefix + name

    def _read(self, name: str, most: int) -> bytes:
        return self.texts.get(name, b"")


def _members(path: Path, kind: str) -> Iterator[tuple[str, int, IO[bytes]]]:
    """Each regular file's name, size and content, in the archive's order."""
    if kind == "zip":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if entry.flag_bits & 1:
                    raise InputError(f"{path} is locked with a password: unpack it, and name the folder")
                if not entry.is_dir():
                    with zipped.open(entry) as content:
                        yield _normalised(entry.filename), entry.file_size, content
        return
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and (content_of := archive.extractfile(member)):
                yield _normalised(member.name), member.size, content_of


def _list(path: Path, kind: str) -> _InPlace:
    """List the archive in one pass, and keep its metadata in memory."""
    names, texts, held = [], {}, 0
    for name, _, content in _members(path, kind):
        names.append(name)
        if name.lower().endswith(METADATA):
            texts[name] = content.read(LARGEST_METADATA + 1)
            held += len(texts[name])
            if held > 8 * LARGEST_METADATA:
                raise InputError(f"{path} holds too much metadata for one product: unpack it, and name one scene")
    return _InPlace(path, kind, names, texts)


def _unpack(path: Path, kind: str, folder: Path) -> Listing:
    """Extract the regular files into `folder`, except any whose path leads out of it."""
    for name, size, content in _members(path, kind):
        if name.startswith(".."):
            continue
        if size > shutil.disk_usage(folder).free:
            raise InputError(
                f"{folder.parent} has too little free space to unpack {path}: set TMPDIR, or unpack it yourself"
            )
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            shutil.copyfileobj(content, file)
    listing = Folder(str(path), folder)
    listing.root = str(path)
    return listing


def _gdal_reads(path: Path, kind: str) -> bool:
    """Whether GDAL can read every member in place."""
    if kind == "zip":
        with zipfile.ZipFile(path) as zipped:
            return all(entry.compress_type in _ZIP_IN_PLACE for entry in zipped.infolist())
    return kind in ("tar", "tar.gz")


@contextmanager
def open_archive(path: Path) -> Iterator[Listing]:
    """The archive's files. Any that had to be unpacked are deleted on exit."""
    kind = _kind(path) or ""
    if not kind.startswith(("zip", "tar")):
        raise InputError(f"{path} is a {kind} archive, and only zip and tar are read: unpack it, and name the folder")
    with ExitStack() as stack:
        try:
            listing: Listing | None = _list(path, kind) if _gdal_reads(path, kind) else None
            if listing is None or not all(map(is_utf8, listing.names)):
                listing = _unpack(path, kind, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="unips-"))))
        except _DAMAGE as error:
            cause = " ".join(str(error).splitlines()[:1]).rstrip(":")
            raise InputError(f"{path} is cut short or damaged, or is no archive ({cause}): download it again") from None
        if not listing.names:
            raise InputError(f"{path} is an empty archive")
        yield listing
