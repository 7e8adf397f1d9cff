"""Runs that are cut short."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from tests.support import grid, make_pair, read, write, write_pair
from unips.errors import InputError, ServerError
from unips.jobs.output.writer import SceneWriter
from unips.jobs.tiles.job import TileJob

# This saves after every tile, and sends itself a signal when the seventh has been written and not yet saved.
STOPS_ITSELF = """
import os, signal, sys, unips.cli, unips.jobs.output.writer as writer
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell ignores it in background jobs.
writer.SAVE_SECONDS, save = 0, writer.SceneWriter._save
def stop_or_save(self):
    if len(self.checksums) == 7:
        writer.SceneWriter._save = save
        os.kill(os.getpid(), {signal})
    save(self)
writer.SceneWriter._save = stop_or_save
sys.exit(unips.cli.main())
"""
LONG = ["--tile", "64", "--steps", "2", "--backend", "onnxruntime", "-q"]
FILLS_THE_DISK = """
import resource, sys, unips.cli
resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2)
sys.exit(unips.cli.main())
"""


@pytest.fixture
def long_job(tmp_path, cli):
    """A command's arguments, and the pixels that it gives when nothing stops it."""
    files = write_pair(tmp_path, *make_pair(320, 320)[:2])
    assert cli("sharpen", *files, tmp_path / "unbroken.tif", *LONG)[0] == 0
    return ["sharpen", *map(str, files), str(tmp_path / "out.tif"), *LONG], read(tmp_path / "unbroken.tif")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=lambda stop: stop.name)
def test_a_stopped_run_resumes_to_the_same_pixels(long_job, cli, refused, tmp_path, stop, monkeypatch):
    (arguments, expected), journal = long_job, tmp_path / "out.tif.partial" / "journal.json"
    command = [sys.executable, "-c", STOPS_ITSELF.format(signal=int(stop)), *arguments]
    run = subprocess.run(command, capture_output=True, check=False)
    assert run.returncode == (130 if stop == signal.SIGINT else -stop)
    assert b"Traceback" not in run.stderr
    assert not (tmp_path / "out.tif").exists()
    refused([*arguments, "--resume", "--steps", 3], "cannot resume", "steps")

    fused, original = [], TileJob.fuse
    monkeypatch.setattr(TileJob, "fuse", lambda *arguments: fused.append(1) or original(*arguments))
    assert cli(*arguments, "--resume") == (0, "", "")
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)
    assert not journal.parent.exists()
    assert len(fused) == 25 - (7 if stop == signal.SIGINT else 6)  # Only Ctrl-C leaves time to save the seventh.


def test_a_failed_write_leaves_no_output_and_can_be_resumed(long_job, cli, refused, tmp_path):
    arguments, expected = long_job
    command = [sys.executable, "-c", FILLS_THE_DISK, *arguments]
    full = subprocess.run(command, capture_output=True, text=True, check=False)
    assert full.returncode == 1
    (line,) = full.stderr.splitlines()
    assert line.startswith("unips: error: cannot write")
    assert not (tmp_path / "out.tif").exists()
    assert cli(*arguments, "--resume")[0] == 0
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)


def test_a_run_begun_by_an_earlier_release_on_another_back_end_resumes(long_job, cli, refused, tmp_path, monkeypatch):
    (arguments, _), journal = long_job, tmp_path / "out.tif.partial" / "journal.json"
    earlier = [*arguments, "--backend", "openvino", "--precision", "fp32"]
    assert cli(*earlier)[0] == 0
    expected, original = read((tmp_path / "out.tif").rename(tmp_path / "expected.tif")), SceneWriter.write
    with monkeypatch.context() as patch:
        stop = lambda w, d: original(w, d) if len(w.checksums) < 6 else signal.default_int_handler(0, None)  # noqa: E731
        patch.setattr(SceneWriter, "write", stop)
        assert cli(*earlier)[0] == 130
    state = json.loads(journal.read_text())
    assert state["identity"]["tile"]["uniform"]
    state["identity"]["version"] = "0.0.1"
    journal.write_text(json.dumps(state))
    refused([*arguments, "--resume", "--tile", 96], "cannot resume", "tile")
    refused([*arguments, "--resume", "--reuse"], "cannot resume", "reuse")
    assert cli(*arguments, "--resume", "--backend", "native")[0] == 0
    np.testing.assert_allclose(read(tmp_path / "out.tif"), expected, rtol=1e-5)


def test_resume_refuses_a_changed_input(long_job, cli, refused, tmp_path, monkeypatch):
    arguments, _ = long_job
    with monkeypatch.context() as patch:
        patch.setattr("unips.jobs.output.writer.SceneWriter._finish", lambda _: signal.default_int_handler(0, None))
        assert cli(*arguments)[0] == 130
    write(tmp_path / "ms.tif", read(tmp_path / "ms.tif") + 1, grid(4))
    refused([*arguments, "--resume"], "cannot resume", "inputs")


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
def test_a_blended_scene_resumes_too(small_bundle, files, cli, tmp_path, monkeypatch):
    flags = ["--model", small_bundle.folder, "--backend", "onnxruntime", "--steps", 1, "--tile", 32, "-q"]
    assert cli("sharpen", *files, tmp_path / "a.tif", *flags)[0] == 0
    original = SceneWriter.write
    with monkeypatch.context() as patch:
        patch.setattr(
            SceneWriter,
            "write",
            lambda w, d: original(w, d) if len(w.checksums) < 6 else signal.default_int_handler(0, None),
        )
        assert cli("sharpen", *files, tmp_path / "b.tif", *flags)[0] == 130
    assert cli("sharpen", *files, tmp_path / "b.tif", *flags, "--resume")[0] == 0
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), read(tmp_path / "b.tif"))


@pytest.mark.parametrize(
    "fault", [InputError("cannot read pan.tif"), ServerError("it is gone"), MemoryError()], ids=repr
)
def test_finished_tiles_outlive_any_failure(long_job, cli, refused, tmp_path, monkeypatch, fault):
    (arguments, expected), fused, original = long_job, [], TileJob.fuse

    def fuse(job, tile, *others):
        if fault and tile == job.layout[12]:
            raise fault
        fused.append(tile)
        return original(job, tile, *others)

    monkeypatch.setattr(TileJob, "fuse", fuse)
    refused(arguments, str(fault), "--resume")
    fault, fused[:] = None, []
    assert cli(*arguments, "--resume")[0] == 0
    assert len(fused) == 25 - 12
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)


def interrupt_after(tiles, cli, arguments):
    write = SceneWriter.write

    def write_or_stop(writer, data):
        if len(writer.checksums) == tiles:
            raise KeyboardInterrupt
        write(writer, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SceneWriter, "write", write_or_stop)
        code, _, said = cli(*arguments)
    assert code == 130
    return said


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*") if path.is_file()}


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
def test_a_run_on_another_model_does_not_depend_on_the_shipped_weights(small_bundle, files, cli, tmp_path):
    arguments = ["sharpen", *files, tmp_path / "out.tif", "--model", small_bundle.folder, "--steps", 1, "--tile", 32]
    arguments += ["--backend", "onnxruntime", "-q"]
    interrupt_after(3, cli, arguments)
    journal = tmp_path / "out.tif.partial" / "journal.json"
    state = json.loads(journal.read_text())
    state["identity"]["method"][1] = "0" * 64  # The release that began it shipped these weights.
    journal.write_text(json.dumps(state))
    assert "done again" not in interrupt_after(4, cli, [*arguments, "--resume"])
    assert json.loads(journal.read_text())["checksums"][:3] == state["checksums"]


@pytest.mark.parametrize("cause", ["shipped other weights", "fused differently"])
def test_an_upgrade_says_why_it_starts_again_and_keeps_the_earlier_tiles(long_job, cli, tmp_path, cause):
    (arguments, expected), folder = long_job, tmp_path / "out.tif.partial"
    interrupt_after(3, cli, arguments)
    state = json.loads((folder / "journal.json").read_text())
    identity = state["identity"]
    if cause == "fused differently":
        identity["method"][0] -= 1
    else:
        identity["method"][1], identity["model"] = "0" * 64, "nano " + "0" * 12
    (folder / "journal.json").write_text(json.dumps(state))
    earlier = contents(folder)

    said = interrupt_after(0, cli, [*arguments, "--resume"])
    (aside,) = folder.glob("earlier-*")
    assert cause in said
    assert aside.name in said
    assert contents(aside) == earlier
    assert cli(*arguments, "--resume") == (0, "", "")
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)
    assert not folder.exists()


def test_resume_refuses_another_model_and_changes_nothing(long_job, small_bundle, cli, tmp_path):
    (arguments, _), folder = long_job, tmp_path / "out.tif.partial"
    interrupt_after(3, cli, arguments)
    before = contents(folder)
    code, _, said = cli(*arguments, "--resume", "--model", small_bundle.folder)
    assert (code, "have changed since it was begun: model" in said) == (1, True)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: json.dumps(state)[:-40],
        lambda state: "",
        lambda state: "[" * 100_000,
        lambda state: json.dumps(state | {"checksums": "none"}),
        lambda state: json.dumps(state | {"identity": []}),
        lambda state: json.dumps(state | {"identity": state["identity"] | {"method": 2}}),
        lambda state: json.dumps(state | {"identity": state["identity"] | {"tile": {"side": 64}}}),
    ],
    ids=["cut", "empty", "nested", "checksums", "identity", "method", "layout"],
)
def test_a_damaged_journal_says_how_to_go_on(files, cli, refused, tmp_path, damage):
    arguments = ["sharpen", *files, tmp_path / "out.tif", "--tile", 64, "-q"]
    interrupt_after(1, cli, arguments)
    journal = tmp_path / "out.tif.partial" / "journal.json"
    journal.write_text(damage(json.loads(journal.read_text())))
    refused([*arguments, "--resume"], "journal.json, is damaged", "without --resume")
    assert cli(*arguments)[0] == 0


@pytest.mark.parametrize("change", ["rewritten", "truncated", "deleted"])
def test_an_input_that_changes_during_a_run_gives_no_result(files, refused, tmp_path, monkeypatch, change):
    write_tile, original = SceneWriter.write, files[1].read_bytes()

    def write_and_change(writer, data):
        write_tile(writer, data)
        if len(writer.checksums) == 1 and change == "deleted":
            files[1].unlink()
        elif len(writer.checksums) == 1:
            files[1].write_bytes(original[:-8] + bytes(8) if change == "rewritten" else original[:500])

    monkeypatch.setattr(SceneWriter, "write", write_and_change)
    refused(["sharpen", *files, tmp_path / "out.tif", "--tile", 32, "-q"], "ms.tif changed while it was being read")
    assert not list(tmp_path.glob("out.tif*"))


def test_tiles_that_were_begun_with_no_final_copy_are_kept(long_job, cli, tmp_path, monkeypatch):
    (arguments, expected), fused, original = long_job, [], TileJob.fuse
    interrupt_after(20, cli, arguments)
    monkeypatch.setattr("unips.jobs.output.settling.FLUSH_BYTES", 0)
    monkeypatch.setattr(TileJob, "fuse", lambda *arguments: fused.append(1) or original(*arguments))
    assert cli(*arguments, "--resume") == (0, "", "")
    assert len(fused) == 5
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)


def test_a_gis_may_store_an_inputs_statistics_during_a_run(files, fuse, tmp_path, monkeypatch):
    sidecar, write_tile = tmp_path / "ms.tif.aux.xml", SceneWriter.write
    sidecar.write_text('<PAMDataset><Metadata><MDI key="a">1</MDI></Metadata></PAMDataset>')
    expected = fuse(*files)

    def write_and_touch(writer, data):
        write_tile(writer, data)
        sidecar.write_text(sidecar.read_text() + "\n")

    monkeypatch.setattr(SceneWriter, "write", write_and_touch)
    np.testing.assert_array_equal(fuse(*files), expected)


def test_a_back_end_with_another_default_tile_finishes_the_run(cli, tmp_path, monkeypatch):
    arguments, sides = ["sharpen", *write_pair(tmp_path, *make_pair(64, 1100)[:2]), tmp_path / "out.tif", "-q"], []
    write_tile = SceneWriter.write

    def write_or_stop(writer, tile):
        sides.append(writer.tiles.layout.side)
        if len(sides) == 2:
            raise KeyboardInterrupt
        write_tile(writer, tile)

    monkeypatch.setattr(SceneWriter, "write", write_or_stop)
    assert cli(*arguments, "--backend", "native")[0] == 130
    assert cli(*arguments, "--backend", "openvino", "--precision", "fp32", "--resume")[0] == 0
    assert sides == [512] * 4
