"""`unips` as a user meets it: products, refusals, and runs that are cut short."""

import json
import resource
import signal
import subprocess
import sys
import tarfile
import time

import numpy as np
import pytest
import rasterio

from tests.support import SHARED, grid, landsat, make_pair, needs_shared, read, run_unips, write, write_pair

SCENE = "LC08_L1TP_020039_20150804_20170226_01_T1"


@pytest.fixture
def files(tmp_path):
    return write_pair(tmp_path, *make_pair()[:2])


def test_help_loads_nothing_heavy():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "unips", "--help"], capture_output=True, text=True
    )
    assert "train" in imports.stdout
    assert not any(heavy in imports.stderr for heavy in ("numpy", "rasterio", "torch", "openvino"))


def test_info(cli):
    code, printed, _ = cli("info")
    assert code == 0
    assert "would use" in printed
    assert "trained" in printed


def test_bad_files_get_one_line_and_no_output(refused, files, tmp_path):
    pan, ms = files
    out, text, cut = tmp_path / "out.tif", tmp_path / "notes.tif", tmp_path / "cut.tif"
    text.write_text("not an image")
    cut.write_bytes(pan.read_bytes()[:20_000])
    far, one = write(tmp_path / "far.tif", read(ms), grid(4, 9000)), write(tmp_path / "one.tif", read(ms)[:1], grid(4))
    before = sorted(tmp_path.iterdir())
    refused(["sharpen", tmp_path / "no\x1b[2Jne.tif", ms, out], "no\\x1b[2Jne.tif", "no such file")
    refused(["sharpen", pan, text, out], "notes.tif", "not an image")
    refused(["sharpen", cut, ms, out], "cut.tif", "truncated")
    refused(["sharpen", ms, pan, out], "swapped")
    refused(["sharpen", one, pan, out], "swapped")
    refused(["sharpen", pan, far, out], "far.tif", "do not overlap")
    refused(["sharpen", pan, one, far, out], "far.tif", "not on the grid")
    refused(["sharpen", pan, ms], "PAN MS OUT")
    refused(["sharpen", pan, ms, ms, "--overwrite"], "one of the inputs")
    refused(["sharpen", pan, ms, tmp_path], "is a folder")
    refused(["sharpen", pan, ms, tmp_path / "no" / "out.tif"], "does not exist")
    for flags in (["--steps", 0], ["--tile", 1], ["--dtype", "complex"], ["--format", "PNG"], ["--precision", "fp16"]):
        refused(["sharpen", pan, ms, out, *flags], flags[0][2:] if flags[0] != "--precision" else "fp16")
    for option in ("COMPRES=LZW", "COMPRESS=ZIP9", "COMPRESS=JPEG", "ZLEVEL"):
        refused(["sharpen", pan, ms, out, "-q", "--co", option], "--co")
    assert sorted(tmp_path.iterdir()) == before


def test_an_existing_file_is_kept_unless_asked(cli, refused, files, tmp_path):
    out, stale = tmp_path / "out.tif", tmp_path / "out.tif.ovr"
    out.write_text("precious")
    stale.write_text("the old file's overviews")
    refused(["sharpen", *files, out], "--overwrite")
    assert out.read_text() == "precious"
    code, _, progress = cli("sharpen", "--overwrite", files[0], "--steps", 2, files[1], out)
    assert (code, read(out).shape, stale.exists()) == (0, (4, 96, 128), False)
    assert "left" in progress


def test_a_scene_past_the_limits_is_refused_before_it_is_read(refused, tmp_path):
    for name, side, pixel in (("pan", 600_000, 1), ("ms", 150_000, 4)):
        band = '<VRTRasterBand dataType="Byte" band="1"/>'
        place = f"<GeoTransform>0, {pixel}, 0, 9, 0, -{pixel}</GeoTransform>"
        (tmp_path / f"{name}.vrt").write_text(
            f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{place}{band}</VRTDataset>'
        )
    refused(["sharpen", tmp_path / "pan.vrt", tmp_path / "ms.vrt", tmp_path / "out.tif"], "limit is 500,000")


@pytest.fixture
def product(tmp_path):
    folder, (pan, ms) = tmp_path / "Ландсат [8] scene", landsat()
    folder.mkdir()
    for band in (*range(1, 8), 9, 10):
        write(folder / f"{SCENE}_B{band}.TIF", ms[(band - 1) % 7, None, :40, :40], grid(30, 7.5, 7.5))
    write(folder / f"{SCENE}_B8.TIF", pan[:, :81, :81], grid(15))
    return folder


@pytest.mark.parametrize("form", ["folder", "tar", "tar.gz", "utf-8-sig", "utf-16"])
def test_a_landsat_product_in_any_form(fuse, product, form):
    expected = fuse(product / f"{SCENE}_B8.TIF", [product / f"{SCENE}_B{band}.TIF" for band in range(1, 8)])
    path = product
    if form.startswith("tar"):
        path = product.with_suffix(f".{form}")
        with tarfile.open(path, "w:gz" if "gz" in form else "w") as archive:
            archive.add(product, ".")
    elif form != "folder":
        lines = [f'FILE_NAME_BAND_{band} = "{SCENE}_B{band}.TIF"' for band in range(1, 11)]
        path = product / f"{SCENE}_MTL.txt"
        path.write_text("\n".join(['SPACECRAFT_ID = "LANDSAT_8"', *lines]), form, newline="\r\n")
    before = sorted(product.parent.rglob("*"))
    np.testing.assert_array_equal(fuse(path, None), expected)
    assert sorted(product.parent.rglob("*")) == before
    with rasterio.open(fuse.out) as file:
        assert (file.descriptions[3], file.nodata) == ("red", 0)


def test_a_product_with_no_pan_is_refused(refused, product, tmp_path):
    (product / f"{SCENE}_B8.TIF").unlink()
    refused(["sharpen", product, tmp_path / "out.tif"], "no panchromatic band")


@needs_shared
def test_real_products(fuse, refused, tmp_path):
    products, out = SHARED / "products", tmp_path / "never.tif"
    tiny = products / "landsat7_8_c1_tiny"
    for mission, bands in (("LC08", 7), ("LE07", 6)):
        assert fuse(next(tiny.glob(f"{mission}*MTL.txt")), None).shape == (bands, 82, 82)
    refused(["sharpen", tiny, out], "2 scenes", "MTL")
    for shrunk in (products / "landsat8_c2", next((products / "landsat9_c2_tar").iterdir())):
        refused(["sharpen", shrunk, out], "_B1.TIF", "_B8.TIF", "ratio")
    pleiades = products / "pleiades_sensor_geometry" / "image" / "phr_ventoux"
    refused(["sharpen", pleiades / "left_image.tif", pleiades / "lowres_color_image.tif", out], "do not overlap")


# Saving after every tile makes a short run stand for a long one.
EAGER_SAVER = "import sys, unips.cli, unips.jobs.writer as w; w.SAVE_SECONDS = 0; sys.exit(unips.cli.main())"
LONG = ["--tile", "64", "--steps", "2", "--backend", "onnxruntime", "-q"]


@pytest.fixture
def long_job(tmp_path, cli):
    """A command's arguments, and the pixels that it gives when nothing stops it."""
    files = write_pair(tmp_path, *make_pair(320, 320)[:2])
    assert cli("sharpen", *files, tmp_path / "unbroken.tif", *LONG)[0] == 0
    return ["sharpen", *map(str, files), str(tmp_path / "out.tif"), *LONG], read(tmp_path / "unbroken.tif")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=lambda stop: stop.name)
def test_a_stopped_run_resumes_to_the_same_pixels(long_job, cli, refused, tmp_path, stop, monkeypatch):
    (arguments, expected), journal = long_job, tmp_path / "out.tif.partial" / "journal.json"
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731  (a shell ignores it in background jobs)
    with subprocess.Popen(
        [sys.executable, "-c", EAGER_SAVER, *arguments], stderr=subprocess.PIPE, preexec_fn=restore
    ) as run:
        while run.poll() is None and not (
            journal.exists() and journal.read_text().partition("checksums")[2].count(",") > 4
        ):
            time.sleep(0.005)
        run.send_signal(stop)
        assert b"Traceback" not in run.stderr.read()
    assert not (tmp_path / "out.tif").exists()
    refused([*arguments, "--resume", "--steps", 3], "cannot resume", "steps")

    from unips.jobs.job import Job

    fused, original = [], Job.fuse
    monkeypatch.setattr(Job, "fuse", lambda *arguments: fused.append(1) or original(*arguments))
    assert cli(*arguments, "--resume") == (0, "", "")
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)
    assert not journal.parent.exists()
    assert 0 < len(fused) <= (25 if stop == signal.SIGKILL else 20)  # a kill in mid-write can cost every tile


def test_a_failed_write_leaves_no_output_and_can_be_resumed(long_job, cli, refused, tmp_path):
    arguments, expected = long_job
    full = run_unips(
        *arguments, check=False, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2)
    )
    assert full.returncode == 1
    assert full.stderr.splitlines()[-1].startswith("unips: error: cannot write")  # libtiff prints lines of its own
    assert not (tmp_path / "out.tif").exists()
    assert cli(*arguments, "--resume")[0] == 0
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)


def test_a_run_begun_by_an_earlier_release_on_another_back_end_resumes(long_job, cli, refused, tmp_path, monkeypatch):
    from unips.jobs.writer import SceneWriter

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
    del state["identity"]["reuse"]
    state["identity"]["version"] = "0.0.1"
    journal.write_text(json.dumps(state))
    refused([*arguments, "--resume", "--tile", 96], "cannot resume", "tile")
    refused([*arguments, "--resume", "--reuse"], "cannot resume", "reuse")
    assert cli(*arguments, "--resume", "--backend", "native")[0] == 0
    np.testing.assert_allclose(read(tmp_path / "out.tif"), expected, rtol=1e-5)


def test_resume_refuses_a_changed_input(long_job, cli, refused, tmp_path, monkeypatch):
    arguments, _ = long_job
    with monkeypatch.context() as patch:
        patch.setattr("unips.jobs.writer.SceneWriter._finish", lambda _: signal.default_int_handler(0, None))
        assert cli(*arguments)[0] == 130
    write(tmp_path / "ms.tif", read(tmp_path / "ms.tif") + 1, grid(4))
    refused([*arguments, "--resume"], "cannot resume", "inputs")


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
def test_a_blended_scene_resumes_too(small_bundle, files, cli, tmp_path, monkeypatch):
    from unips.jobs.writer import SceneWriter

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
