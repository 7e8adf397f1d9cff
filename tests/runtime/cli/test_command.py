"""`unips` as a user meets it."""

import subprocess
import sys

from tests.support import grid, read, unips_command, write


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


def test_a_long_first_pass_shows_progress(tmp_path):
    for name, side, pixel in (("pan", 500_000, 1), ("ms", 125_000, 4)):
        content = f'<GeoTransform>0, {pixel}, 0, 9, 0, -{pixel}</GeoTransform><VRTRasterBand dataType="Byte"/>'
        size = f'rasterXSize="{side}" rasterYSize="{side}"'
        (tmp_path / f"{name}.vrt").write_text(f"<VRTDataset {size}>{content}</VRTDataset>")
    command = unips_command("sharpen", tmp_path / "pan.vrt", tmp_path / "ms.vrt", tmp_path / "out.tif")
    with subprocess.Popen(command, stderr=subprocess.PIPE) as run:
        shown = run.stderr.read(20)
        run.kill()
    assert b"looking for data" in shown
