import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def release(request, tmp_path, monkeypatch):
    """Work in a folder that holds what one release stored. Parametrise it indirectly, with the release's commit."""
    with tarfile.open(Path(__file__).with_name(f"{request.param}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    for journal in tmp_path.glob("*.partial/journal.json"):  # The archive leaves out the inputs' folder.
        text = journal.read_text()
        for name in ("pan.tif", "ms.tif"):
            text = text.replace(f'"/{name}"', f'"{tmp_path / name}"')
        journal.write_text(text)
    return request.param
