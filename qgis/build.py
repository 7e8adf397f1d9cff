"""Build the QGIS plug-in as a zip that holds unips itself. It needs only Python's standard library."""

from __future__ import annotations

import argparse
import io
import re
from collections.abc import Mapping
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from unips_qgis import packaged

ROOT = Path(__file__).resolve().parents[1]
PLUGIN = ROOT / "qgis" / "unips_qgis"
# pip needs these to build a wheel.
SOURCE_FILES = "pyproject.toml", "README.md", "LICENSE"
SOURCE_FOLDERS = "runtime", "model", "kernels", "export", "triton_repo", "wheels"

Files = Mapping[str, bytes]


def _zipped(files: Files, compression: int = ZIP_STORED) -> bytes:
    buffer = io.BytesIO()
    with ZipFile(buffer, "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _source() -> Files:
    paths = [ROOT / name for name in SOURCE_FILES]
    paths += sorted(path for name in SOURCE_FOLDERS for path in (ROOT / name).rglob("*") if path.is_file())
    files = {path.relative_to(ROOT).as_posix(): path.read_bytes() for path in paths if path.suffix != ".pyc"}
    return {packaged.SOURCE: _zipped(files)}


def _wheels(folder: Path, version: str) -> Files:
    """The files that all the wheels share, and then each one's own. Whole wheels would repeat the model."""
    wheels = {}
    for path in sorted(folder.glob(f"unips-{version}-*.whl")):
        with ZipFile(path) as wheel:
            wheels[path.stem] = {name: wheel.read(name) for name in wheel.namelist()}
    if not wheels:
        raise SystemExit(f"--wheels: {folder} holds no wheel of unips {version}: run make wheels")
    shared = dict(sorted(set.intersection(*(set(files.items()) for files in wheels.values()))))
    parts = {packaged.SHARED: _zipped(shared)}
    for stem, files in wheels.items():
        parts[f"{stem}.zip"] = _zipped({name: content for name, content in files.items() if name not in shared})
    return parts


def build(folder: Path, wheels: Path | None) -> Path:
    """Write the zip into `folder`. The plug-in takes the version of unips."""
    (version,) = re.findall(r'^__version__ = "(.+)"', (ROOT / "runtime/unips/__init__.py").read_text("utf-8"), re.M)
    files = {file.name: file.read_bytes() for file in [*sorted(PLUGIN.glob("*.py")), ROOT / "LICENSE"]}
    files["metadata.txt"] = f"{(PLUGIN / 'metadata.txt').read_text('utf-8').rstrip()}\nversion={version}\n".encode()
    for name, content in (_wheels(wheels, version) if wheels else _source()).items():
        files[f"{packaged.FOLDER.name}/{name}"] = content
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"unips-qgis-{version}.zip"
    path.write_bytes(_zipped({f"{PLUGIN.name}/{name}": content for name, content in files.items()}, ZIP_DEFLATED))
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the QGIS plug-in as a zip.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "dist", help="(default: dist)")
    parser.add_argument("--wheels", type=Path, metavar="FOLDER", help="hold these wheels (default: the source)")
    args = parser.parse_args()
    print(build(args.folder, args.wheels))
