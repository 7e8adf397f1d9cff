import csv
import json

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io

from tests.support import SHARED, corner_aligned, grid, make_pair, needs_shared, read, write, write_pair
from unips.evaluation import metrics
from unips.evaluation.protocol import full_scores
from unips.imagery.scene import SceneWindow
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids

CHECKS = np.indices((32, 32)).sum(0) % 2 * 2.0 - 1  # mean 0, variance 1
STRIPES = np.indices((32, 32))[0] % 2 * 2.0 - 1  # the same, and uncorrelated with the checks


def test_psnr_ergas_and_sam():
    reference = np.array([[[10.0, 10, np.nan]], [[20, 20, 5]]])
    result = reference + np.array([1, 4])[:, None, None]
    assert metrics.psnr(result, reference) == pytest.approx(10 * np.log10(400 / 8.5))
    assert metrics.ergas(result, reference, 4) == pytest.approx(25 * np.sqrt((0.01 + 0.04) / 2))
    # 45°, 90°, and a zero spectrum
    assert metrics.sam(np.array([[[1.0, 0, 0]], [[1, 3, 0]]]), np.array([[[2.0, 1, 1]], [[0, 0, 1]]])) == pytest.approx(
        67.5
    )


def test_ssim():
    flat = np.full((1, 32, 32), 100.0)
    assert metrics.ssim(flat / 2, flat) == pytest.approx((10_000 + 1) / (12_500 + 1))
    assert metrics.ssim(flat + 3 * CHECKS, flat) == pytest.approx(9 / (9 + 9), rel=1e-4)


def test_q():
    assert metrics.q_index(2 + CHECKS, 4 + 2 * CHECKS) == pytest.approx(0.8 * 0.8)
    assert metrics.q_index(2 + CHECKS, 2 - CHECKS) == pytest.approx(-1)
    assert metrics.q_index(np.hstack([2 + CHECKS] * 2), np.hstack([2 + CHECKS, 2 + STRIPES])) == pytest.approx(0.5)


@pytest.mark.parametrize("bands", [1, 3, 4, 8])
def test_q2n_of_doubled_contrast_and_of_noise(bands):
    reference, other = np.random.default_rng(0).normal(size=(2, bands, 32, 32))
    mean = reference.mean((1, 2), keepdims=True)
    assert metrics.q2n(reference, reference) == pytest.approx(1)
    assert metrics.q2n(2 * reference - mean, reference) == pytest.approx(0.8)
    assert metrics.q2n(other, reference) < 0.1


def test_q2n_multiplies_as_complex_numbers_and_quaternions_do():
    reference = 5 + np.stack([CHECKS, STRIPES])
    assert metrics.q2n(5 + np.stack([-STRIPES, CHECKS]), reference) == pytest.approx(1)  # times i
    assert metrics.q2n(5 + np.stack([CHECKS, -STRIPES]), reference) == pytest.approx(0)  # conjugated
    np.testing.assert_array_equal(metrics._signs(4), [[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]])


def test_the_distortions():
    alike, unlike = 2 + np.stack([CHECKS, CHECKS]), 2 + np.stack([CHECKS, STRIPES])
    assert metrics.d_lambda(unlike, alike) == pytest.approx(1)
    assert metrics.d_s(unlike, alike, 2 + CHECKS, 2 + CHECKS) == pytest.approx(0.5)


def test_qnr_and_hqnr():
    """A flat MS and PAN agree fully. Checks in one band vanish under the sensor's blur, but match neither."""
    grids = Grids(Axis(32, 8, 4), Axis(32, 8, 4))
    window = SceneWindow(
        np.zeros((1, 32, 32), "float32"), np.zeros((2, 8, 8), "float32"), grids, np.ones((1, 32, 32), bool)
    )
    scores = full_scores(np.stack([CHECKS, 0 * CHECKS]).astype("float32"), window)
    assert [scores[name] for name in ("d_lambda", "d_s", "qnr")] == pytest.approx([1, 0.5, 0])
    pan, ms, truth = make_pair(64, 64)
    window = SceneWindow(pan, ms, Grids(Axis(64, 16, 4), Axis(64, 16, 4)), np.ones((1, 64, 64), bool))
    scores = full_scores(truth, window)  # the truth reduces to the MS exactly, so Khan's Dλ is 0
    assert scores["hqnr"] == pytest.approx(1 - scores["d_s"])


def test_a_folder_gives_a_table_json_csv_and_a_sheet(cli, refused, tmp_path):
    (tmp_path / "=scene").mkdir()
    pan, ms, _ = make_pair(256, 256, ratio=2)
    ms[:, :20, :20] = np.nan
    write_pair(tmp_path / "=scene", pan, ms, ratio=2)
    outputs = {
        flag: tmp_path / f"scores.{kind}" for flag, kind in (("--json", "json"), ("--csv", "csv"), ("--sheet", "png"))
    }
    arguments = ["evaluate", tmp_path, "-q", *(x for item in outputs.items() for x in item)]
    code, table, _ = cli(*arguments)
    rows = {row["method"]: row for row in json.loads(outputs["--json"].read_text())}
    assert code == 0
    assert rows["unips"]["psnr"] > rows["MTF-GLP"]["psnr"] > rows["cubic"]["psnr"]
    assert all([key for key, value in row.items() if value is None] == ["ndvi"] for row in rows.values())
    assert f"{rows['Brovey']['hqnr']:.3f}" in table
    assert next(csv.DictReader(outputs["--csv"].open()))["scene"] == "'=scene"
    assert read(outputs["--sheet"]).std() > 0
    refused(arguments, "--overwrite")


def test_benchmark_files_are_read_wherever_their_samples_lie(cli, refused, tmp_path):
    def score(path):
        assert cli("evaluate", path, "-q", "--align", "none", "--json", tmp_path / "s.json", "--overwrite")[0] == 0
        return next(row["psnr"] for row in json.loads((tmp_path / "s.json").read_text()) if row["method"] == "unips")

    scores = {}
    for origin in (0, 0.5):
        pan, ms, truth = make_pair(64, 96, origin=origin)
        with h5py.File(tmp_path / "set.h5", "w") as file:
            file.update(pan=pan[None], ms=ms[None], gt=truth[None], lms=truth[None])
        scores[origin] = score(tmp_path / "set.h5")
    assert scores[0.5] == pytest.approx(scores[0], abs=0.3)

    arrays = {"I_PAN": pan[0], "I_MS": ms.transpose(1, 2, 0), "I_GT": truth.transpose(1, 2, 0)}
    scipy.io.savemat(tmp_path / "old.mat", arrays)
    with h5py.File(tmp_path / "new.mat", "w") as file:
        file.update({name: array.T for name, array in arrays.items()})
    assert score(tmp_path / "old.mat") == score(tmp_path / "new.mat") == pytest.approx(scores[0.5])
    scipy.io.savemat(tmp_path / "old.mat", {name: arrays[name] for name in ("I_PAN", "I_MS")})
    assert score(tmp_path / "old.mat") > 15
    scipy.io.savemat(tmp_path / "old.mat", {"I_PAN": pan[0]})
    refused(["evaluate", tmp_path / "old.mat", "-q"], "old.mat", "no PAN with a coarser MS", "I_PAN (64, 96)")
    (tmp_path / "set.h5").write_text("?")
    refused(["evaluate", tmp_path / "set.h5", "-q"], "cannot read", "set.h5")


@pytest.fixture
def scores(cli, tmp_path):
    """The exit code, what was said, and each scene's PSNR by method."""

    def run(*paths):
        code, _, said = cli("evaluate", *paths, "-q", "--reduced-only", "--json", tmp_path / "s.json", "--overwrite")
        rows = json.loads((tmp_path / "s.json").read_text())
        return code, said, {(row["scene"], row["method"]): row["psnr"] for row in rows}

    return run


@pytest.mark.parametrize("leading", [False, True], ids=["plain", "with a sample axis"])
@pytest.mark.parametrize("names", ["gt ms pan lms", "gt lrms pan ms", "Ref_I_gt I_lrms I_pan I_ms", "label x y z"])
def test_a_mat_files_arrays_are_told_apart_by_shape_and_name(scores, tmp_path, names, leading):
    pan, ms, truth = make_pair(64, 96, origin=0.5)
    images = [truth.transpose(1, 2, 0), ms.transpose(1, 2, 0), pan[0], ms.repeat(4, 1).repeat(4, 2).transpose(1, 2, 0)]
    scipy.io.savemat(tmp_path / "a.mat", dict(zip(("I_GT", "I_MS_LR", "I_PAN", "I_MS"), images, strict=True)))
    arrays = {name: image[None] if leading else image for name, image in zip(names.split(), images, strict=True)}
    scipy.io.savemat(tmp_path / "b.mat", arrays | {"ratio": 4, "sensor": "WV3"})
    found = scores(tmp_path / "a.mat", tmp_path / "b.mat")[2]
    assert found["b", "unips"] == found["a", "unips"] > found["a", "cubic"] + 3


def test_pairmax_is_read_by_its_own_names_and_a_bad_scene_costs_no_other(scores, tmp_path):
    pan, ms, truth = make_pair(64, 96, origin=0.5)
    scipy.io.savemat(
        tmp_path / "twin.mat", {"pan": pan[0], "ms": ms.transpose(1, 2, 0), "gt": truth.transpose(1, 2, 0)}
    )
    for scene in ("Broken", "London"):
        (folder := tmp_path / "PAirMax" / scene / "RR").mkdir(parents=True)
        for name, image in {"PAN": pan, "MS_LR": ms, "GT": truth, "MS": ms.repeat(4, 1).repeat(4, 2)}.items():
            write(folder / f"{name}.tif", image, grid(1))
    (tmp_path / "PAirMax" / "Broken" / "RR" / "GT.tif").write_text("?")
    (tmp_path / "cut.mat").write_bytes((tmp_path / "twin.mat").read_bytes()[:9000])
    code, said, found = scores(tmp_path / "cut.mat", tmp_path / "PAirMax", tmp_path / "twin.mat")
    assert found["London/RR", "unips"] == found["twin", "unips"]
    assert (code, said.count("not scored"), "Broken" in said, "cut.mat" in said) == (1, 2, True, True)


def test_benchmark_files_in_a_folder_are_not_passed_over_in_silence(scores, tmp_path):
    pan, ms, truth = make_pair(64, 96, origin=0.5)
    (folder := tmp_path / "set").mkdir()
    scipy.io.savemat(folder / "one.mat", {"pan": pan[0], "ms": ms.transpose(1, 2, 0), "gt": truth.transpose(1, 2, 0)})
    assert ("one", "unips") in scores(folder)[2]
    write_pair(folder, *make_pair(192, 192)[:2])
    code, said, found = scores(folder)
    assert (code, "one.mat" in said, ("set", "unips") in found) == (0, True, True)


@needs_shared
def test_unips_leads_on_the_fields_own_files(scores):
    folder = SHARED / "benchmarks"
    found = scores(folder / "PAirMax", *folder.glob("*.mat"))[2]
    for scene in ("GE_Lond_Urb/RR", "cdif_wv3", "lppn_gf2"):
        assert found[scene, "unips"] > found[scene, "MTF-GLP+BP"]


def test_interpolation_cannot_win_d_rho():
    pan, ms, truth = make_pair(64, 64)
    assert metrics.d_rho(3 * pan + 5, pan[0], 4) == pytest.approx(0, abs=1e-5)
    assert metrics.d_rho(corner_aligned(pan, ms).upsample(ms), pan[0], 4) > metrics.d_rho(truth, pan[0], 4) + 0.2


def test_a_pan_and_its_ms_files_score_as_their_folder_does(cli, refused, files, tmp_path):
    flags = "--fast", "--reduced-only", "-q"
    code, named, _ = cli("evaluate", *files, *flags)
    scores = [
        [line.split()[1:] for line in table.splitlines()] for table in (named, cli("evaluate", tmp_path, *flags)[1])
    ]
    assert (code, len(scores[0])) == (0, 7)
    assert scores[0] == scores[1]
    refused(["evaluate", files[0], *flags], "PAN MS")


def test_ndvi_is_scored_where_the_bands_are_named_and_under_their_calibration(cli, tmp_path):
    pan, ms, _ = make_pair(256, 256, ratio=2)
    errors = []
    for level in (0, 5000):
        files = write_pair(tmp_path, pan, ms + level, ratio=2)
        with rasterio.open(files[1], "r+") as file:
            file.descriptions, file.offsets = ("blue", "green", "red", "nir"), [-level] * 4
        cli("evaluate", *files, "--reduced-only", "--json", tmp_path / "scores.json", "--overwrite")
        errors.append({row["method"]: row["ndvi"] for row in json.loads((tmp_path / "scores.json").read_text())})
    assert 0 < errors[0]["unips"] < errors[0]["cubic"]
    assert errors[1]["cubic"] == pytest.approx(errors[0]["cubic"], rel=1e-3)


def test_ndvi_error_by_hand():
    truth, result = np.array([[[1.0, 1]], [[3, 1]]]), np.array([[[1.0, 1]], [[1, 1]]])
    assert metrics.ndvi_error(result, truth) == pytest.approx(0.125**0.5)


@needs_shared
def test_a_landsat_folder_names_its_own_bands(cli, tmp_path):
    folder = SHARED / "products" / ".." / "products" / "landsat8_c1"
    cli("evaluate", folder, "--size", 256, "--reduced-only", "--fast", "--json", tmp_path / "scores.json")
    assert all(0 < row["ndvi"] < 0.2 for row in json.loads((tmp_path / "scores.json").read_text()))
