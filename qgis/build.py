"""Build the QGIS plug-in as a zip: `python qgis/build.py [FOLDER]`. It needs only Python's standard library."""

import argparse
import re
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

ROOT = Path(__file__).resolve().parents[1]
PLUGIN = ROOT / "qgis" / "unips_qgis"


def build(folder: Path) -> Path:
    """Write the zip into `folder`. The plug-in takes the version of unips."""
    (version,) = re.findall(r'^__version__ = "(.+)"', (ROOT / "runtime/unips/__init__.py").read_text("utf-8"), re.M)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"unips-qgis-{version}.zip"
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for file in [*sorted(PLUGIN.glob("*.py")), ROOT / "LICENSE"]:
            archive.write(file, f"{PLUGIN.name}/{file.name}")
        metadata = (PLUGIN / "metadata.txt").read_text("utf-8")
        archive.writestr(f"{PLUGIN.name}/metadata.txt", f"{metadata}version={version}\n")
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the QGIS plug-in as a zip.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "dist", help="(default: dist)")
    print(build(parser.parse_args().folder))
