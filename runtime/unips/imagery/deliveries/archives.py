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
from contextlib import ExitStack, contextmanager, nullcontext
from html import escape
from pathlib import Path
from typing import IO

import rasterio

from unips.errors import InputError
from unips.imagery.deliveries.listing import LARGEST_METADATA, Folder, Listing, is_hidden
from unips.imagery.files.gdal_errors import GDAL_ERRORS
from unips.imagery.files.reader import open_quietly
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
DEFLATE64 = 9  # Windows chooses this zip method for large files.
_ZIP_IN_PLACE = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, DEFLATE64}
_ZIP_METHODS = {DEFLATE64: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    OSError,
    NotImplementedError,
    *GDAL_ERRORS,
    UnicodeDecodeError,
)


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


def _gdal_prefix(path: Path, kind: str) -> str:
    """What GDAL wants before a member's name."""
    archive = path.absolute()
    # GDAL detects gzip from the suffix, and takes the path between braces. An unsuitable name gets an alias.
    gzipped = archive.name.lower().endswith((".tar.gz", ".tgz"))
    if gzipped != (kind == "tar.gz") or not is_utf8(str(archive)) or {"{", "}"} & set(str(archive)):
        archive = link_as(archive, f"archive.{kind}")
    return f"/vsi{kind[:3]}/{{{archive}}}/"


class _InPlace(Listing):
    """An archive that GDAL reads without unpacking it.

    `texts` holds the members that may be metadata, because seeking back to one would decompress a tar again.
    """

    def __init__(self, path: Path, prefix: str, names: list[str], texts: dict[str, bytes]) -> None:
        super().__init__(str(path), str(path), names)
        self.prefix, self.texts = prefix, texts

    def location(self, name: str) -> str:
        return self.prefix + name

    def _read(self, name: str, most: int) -> bytes:
        return self.texts.get(name, b"")


def _read_through_gdal(location: str, size: int) -> bytes:
    """A file's first `size` bytes. Rasterio opens only rasters, so the file is described as one row of raw pixels."""
    source = f"<SourceFilename>{escape(location, quote=False)}</SourceFilename>"
    band = f'<VRTRasterBand dataType="Byte" subClass="VRTRawRasterBand">{source}</VRTRasterBand>'
    with (
        rasterio.Env(GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE="ALL"),
        open_quietly(f'<VRTDataset rasterXSize="{size}" rasterYSize="1">{band}</VRTDataset>') as row,
    ):
        return bytes(row.read())


def _members(path: Path, kind: str) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    """Each regular file's name, size and content, in the archive's order. Python cannot give Deflate64's content."""
    if kind == "zip":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    with nullcontext() if entry.compress_type == DEFLATE64 else zipped.open(entry) as content:
                        yield _normalised(entry.filename), entry.file_size, content
        return
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and (content_of := archive.extractfile(member)):
                yield _normalised(member.name), member.size, content_of


def _list(path: Path, kind: str) -> _InPlace:
    """List the archive in one pass, and keep its metadata in memory."""
    names, texts, held, prefix = [], {}, 0, _gdal_prefix(path, kind)
    for name, size, content in _members(path, kind):
        names.append(name)
        if size and name.lower().endswith(METADATA) and not is_hidden(name):
            most = min(size, LARGEST_METADATA + 1)
            texts[name] = content.read(most) if content else _read_through_gdal(prefix + name, most)
            held += len(texts[name])
            if held > 8 * LARGEST_METADATA:
                raise InputError(f"{path} holds too much metadata for one product: unpack it, and name one scene")
    return _InPlace(path, prefix, names, texts)


def _unpack(path: Path, kind: str, folder: Path) -> Listing:
    """Extract the regular files into `folder`, except any whose path leads out of it."""
    for name, size, content in _members(path, kind):
        if name.startswith(".."):
            continue
        if content is None:
            raise _unsupported(path, DEFLATE64)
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
    """Whether GDAL can read every member in place. A zip that neither it nor Python can read is refused."""
    if kind != "zip":
        return kind in ("tar", "tar.gz")
    with zipfile.ZipFile(path) as zipped:
        entries = zipped.infolist()
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{path} is locked with a password: unpack it, and name the folder")
    methods = {entry.compress_type for entry in entries}
    for method in methods - {*_ZIP_IN_PLACE, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA}:
        raise _unsupported(path, method)
    return methods <= _ZIP_IN_PLACE


def _unsupported(path: Path, method: int) -> InputError:
    name = _ZIP_METHODS.get(method, f"method {method}")
    return InputError(f"{path} is compressed with {name}, which cannot be read here: unpack it, and name the folder")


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
