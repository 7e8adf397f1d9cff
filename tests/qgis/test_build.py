import ast
import configparser
import subprocess
import sys
from zipfile import ZipFile

import unips
from tests.support import ROOT


def test_the_zip_is_a_plug_in_that_the_oldest_qgis_can_parse(tmp_path):
    subprocess.run([sys.executable, ROOT / "qgis" / "build.py", tmp_path], check=True)
    with ZipFile(tmp_path / f"unips-qgis-{unips.__version__}.zip") as archive:
        metadata = configparser.ConfigParser()
        metadata.read_string(archive.read("unips_qgis/metadata.txt").decode())
        assert metadata["general"]["version"] == unips.__version__
        for path in (ROOT / "qgis" / "unips_qgis").glob("*.py"):
            ast.parse(archive.read(f"unips_qgis/{path.name}"), feature_version=(3, 9))
