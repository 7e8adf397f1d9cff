"""Writing an output destroys nothing of a user's."""

import numpy as np
import pytest

from tests.support import grid, make_pair, read, write
from unips.jobs.output.writer import SceneWriter


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize("last", ["on the MS's grid", "on a coarser grid", "with no georeferencing"])
def test_a_forgotten_output_does_not_cost_the_last_band(refused, tmp_path, last, flags):
    pan, ms, _ = make_pair()
    place = (lambda _: None) if last == "with no georeferencing" else grid
    step = 2 if last == "on a coarser grid" else 1
    files = [write(tmp_path / "pan.tif", pan, place(1)), write(tmp_path / "red.tif", ms[:1], place(4))]
    files.append(write(tmp_path / "blue.tif", ms[1:2, ::step, ::step], place(4 * step)))
    before = files[-1].read_bytes()
    refused(["sharpen", *files, *flags], "blue.tif", "OUT left off")
    assert files[-1].read_bytes() == before


def test_another_tools_result_or_an_empty_file_is_replaced_with_its_sidecars(fuse, files):
    fuse.out.touch()
    expected = fuse(*files)
    write(fuse.out, expected * 0, grid(1))
    overviews = write(fuse.out.with_suffix(".tif.ovr"), expected[:, ::2, ::2] * 0)
    np.testing.assert_array_equal(fuse(*files), expected)
    assert not list(overviews.parent.glob("*.ovr*"))


def test_a_sidecar_with_no_output_to_replace_is_renamed(cli, files, tmp_path):
    (tmp_path / "out.tif.aux.xml").write_text("mine")
    (tmp_path / "out.tif.aux.xml.old").write_text("mine too")
    code, _, said = cli("sharpen", *files, tmp_path / "out.tif", "-q")
    assert (code, "out.tif.aux.xml.old1" in said) == (0, True)
    assert [path.read_text() for path in sorted(tmp_path.glob("*.xml*"))] == ["mine too", "mine"]


def test_a_users_files_in_the_work_folder_survive(cli, files, tmp_path, monkeypatch):
    arguments, folder = ["sharpen", *files, tmp_path / "out.tif", "-q"], tmp_path / "out.tif.partial"

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(SceneWriter, "_finish", interrupt)
        assert cli(*arguments)[0] == 130
    theirs = [folder / "notes.txt", folder / "out" / "preview.png"]
    for path in theirs:
        path.write_text("mine")
    assert cli(*arguments)[0] == 0
    assert read(tmp_path / "out.tif").any()
    assert sorted(path for path in folder.rglob("*.*")) == theirs


def test_a_users_folder_with_the_work_folders_name_is_refused(refused, files, tmp_path):
    (folder := tmp_path / "out.tif.partial").mkdir()
    (folder / "lock").write_text("mine")
    refused(["sharpen", *files, tmp_path / "out.tif", "-q"], "out.tif.partial", "in the way")
    assert (folder / "lock").read_text() == "mine"
