"""Sentinel-2, and any other sharp image of several bands."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import rasterio

from tests.runtime.imagery.deliveries import vendors
from tests.support import REAL_SCENES, SHARED, corner_aligned, grid, needs_shared, psnr, read, write_pair
from unips.evaluation.classical import mtf_glp_back_projected
from unips.imagery.deliveries.vendors.sentinel2 import BANDS
from unips.resampling.filters import laplacian

TEN = ["B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"]


@cache
def real_bands():
    """2.4 km of a real scene."""
    folder = next((REAL_SCENES / "sentinel2").iterdir())
    bands = {}
    for band, (_, metres, *_) in BANDS.items():
        with rasterio.open(next(folder.glob(f"*{band}.jp2"))) as file:  # each was cut to other bounds
            bands[band] = file.read(1, window=file.window(436920, 4175880, 439320, 4178280)), metres
    return bands


def downsampled(image):
    return corner_aligned(image, image[:, ::2, ::2]).downsample(image.astype("float32"))


@pytest.mark.parametrize("level", ["1C", "2A"])
def test_ten_bands_at_ten_metres(fuse, tmp_path, level):
    bands = real_bands()
    product = vendors.sentinel2(tmp_path / "S2.SAFE", bands, level)
    result = dict(zip(TEN, fuse(product, None, tile=128), strict=True))
    with rasterio.open(fuse.out) as file:
        assert (file.transform, file.nodata, set(file.scales)) == (grid(10), 0, {1e-4})
        assert [file.tags(band)["VENDOR_NAME"] for band in file.indexes] == TEN
        assert file.offsets[7] == pytest.approx(-0.1008)
    for band, image in result.items():
        delivered, metres = bands[band]
        if metres == 10:
            np.testing.assert_array_equal(image, delivered)
        else:
            assert psnr(downsampled(image[None]), delivered[None]) > 32
    assert (
        np.corrcoef(*(laplacian(result[band][None].astype("float32")).ravel() for band in ("B8A", "B08")))[0, 1] > 0.9
    )

    chosen = fuse(product / f"MTD_MSIL{level}.xml", None, bands="b9,red,B8A,coastal")
    np.testing.assert_array_equal(chosen[1], result["B04"])
    assert chosen.mean((1, 2)) == pytest.approx([bands[b][0].mean() for b in ("B09", "B04", "B8A", "B01")], rel=0.01)
    only_sharp = fuse(product, None, bands="red,green", window=(10, 20, 30, 40))
    np.testing.assert_array_equal(only_sharp, [result[band][20:60, 10:40] for band in ("B04", "B03")])


@pytest.mark.parametrize("name", ["R{metres}m/{band}.jp2", "{band}.jp2", "{band}_{metres}m.jp2"])
def test_a_tile_whose_files_are_named_for_their_bands_alone(tmp_path, name):
    expected = {band: name.format(band=band, metres=metres) for band, (_, metres, *_) in BANDS.items()}
    for file in (*expected.values(), "R60m/B05.jp2", "R20m/B02.jp2", "preview/B02.jp2", "qi/B03.jp2"):
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).touch()
    assert {label.unit for label in vendors.labels(tmp_path)} == {None}
    tile_id = "S2A_OPER_MSI_L2A_TL_2APS_20240725T085851_A047476_T52SBF_N05.11"
    (tmp_path / "metadata.xml").write_text(vendors.xml("Tile", TILE_ID=tile_id))
    for path in (tmp_path, tmp_path / "metadata.xml"):
        images = [image for image, _ in vendors.read_product(path).bands()]
        found = {image.labels[0].vendor_name: Path(image.pieces[0].location) for image in images}
        assert found == {band: tmp_path / file for band, file in expected.items()}
        assert {(image.labels[0].scale, image.labels[0].offset) for image in images} == {(1e-4, -0.1)}


def test_a_saturation_flag_does_not_spread(fuse, tmp_path):
    bands = {band: (image.copy(), metres) for band, (image, metres) in real_bands().items() if band in TEN}
    clean = fuse(vendors.sentinel2(tmp_path / "clean", bands, "1C"), None, bands="B11,red").astype(int)
    bands["B11"][0][30:32, 30:32] = bands["B04"][0][126:130, 126:130] = 65535
    swir, red = fuse(vendors.sentinel2(tmp_path / "flagged", bands, "1C"), None, bands="B11,red", tile=128)
    np.testing.assert_array_equal(red, bands["B04"][0])
    flagged = np.zeros_like(swir, bool)
    flagged[60:64, 60:64] = True
    np.testing.assert_array_equal(swir == 0, flagged)
    assert np.abs(swir - clean[0])[~flagged].max() < 500


def rival(fine, coarse):
    """MTF-GLP with a regressed PAN for each band, then back-projection."""
    grids = corner_aligned(fine, coarse)
    terms, wanted = (laplacian(image).reshape(len(image), -1).T for image in (grids.downsample(fine), coarse))
    pans = np.tensordot(np.linalg.lstsq(terms, wanted, rcond=None)[0].T, fine, 1)
    return np.concatenate(
        [mtf_glp_back_projected(pan[None], ms[None], grids) for pan, ms in zip(pans, coarse, strict=True)]
    )


@needs_shared
def test_it_leads_the_best_classical_rival_by_a_decibel(sharpener):
    sharp, truth = (read(SHARED / "sentinel2" / f"{metres}m.tif") for metres in (10, 20))
    fine, coarse, inner = downsampled(sharp), downsampled(truth), np.s_[:, 8:-8, 8:-8]
    assert psnr(sharpener(fine, coarse)[inner], truth[inner]) > psnr(rival(fine, coarse)[inner], truth[inner]) + 1


def test_it_leads_that_rival_where_the_coarse_bands_are_sharper_than_their_pan(sharpener):
    sharp, truth = (
        np.stack([real_bands()[band][0] for band in TEN if real_bands()[band][1] == metres]) for metres in (10, 20)
    )
    fine, coarse, inner = downsampled(sharp), downsampled(truth), np.s_[:, 8:-8, 8:-8]
    assert psnr(sharpener(fine, coarse)[inner], truth[inner]) > psnr(rival(fine, coarse)[inner], truth[inner]) + 0.7


def test_a_colour_image_as_the_pan_gives_only_the_coarse_bands_in_any_order_and_units(fuse, sharpener, tmp_path):
    fine, coarse = (np.stack([real_bands()[b][0] for b in names]).astype("float32") for names in (TEN[:3], TEN[7:]))
    result = fuse(*write_pair(tmp_path, fine, coarse, ratio=2), tile=96)
    assert psnr(result, sharpener(fine, coarse)) > 55
    other = sharpener(fine[::-1] * np.float32([[[1]], [[0.01]], [[5]]]), coarse[::-1])
    assert psnr(other[::-1], sharpener(fine, coarse)) > 70
