"""Values that people measure with: for any choice of bands, in a cube, beside a bad band, and in the dark."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rioxarray

from tests.runtime.imagery.deliveries import vendors
from tests.support import INNER, SHARED, corner_aligned, landsat, make_pair, needs_shared, psnr, write_pair
from unips.errors import InputWarning
from unips.resampling.filters import blur, laplacian


def ndvi(red, infrared):
    return (infrared - red) / (infrared + red)


@pytest.mark.parametrize("fast", [False, True])
def test_a_band_is_the_same_whatever_else_is_asked_for(sharpener, fuse, tmp_path, fast):
    pan, ms = landsat()[0][:, 901:1061, 901:1061], landsat()[1][:, 450:530, 450:530]
    files = write_pair(tmp_path, pan, ms, ratio=2)
    np.testing.assert_array_equal(
        sharpener(pan, ms, bands="5,4,5", fast=fast), sharpener(pan, ms, fast=fast)[[4, 3, 4]]
    )
    np.testing.assert_array_equal(fuse(*files, bands="5,4", fast=fast), fuse(*files, fast=fast)[[4, 3]])
    arrays = [rioxarray.open_rasterio(path).load() for path in files]
    np.testing.assert_array_equal(sharpener(*arrays, bands="5", fast=fast), sharpener(*arrays, fast=fast)[[4]])


def test_the_same_holds_for_a_product_of_many_files(fuse, tmp_path):
    item = vendors.stac_item(tmp_path / "item")
    whole, red = fuse(item, None), fuse(item, None, bands="red")
    np.testing.assert_array_equal(red[0], whole[4])
    (item.parent / "yellow.tif").write_text("This is damaged.")
    assert psnr(fuse(item, None, bands="red"), red) > 35


def test_with_a_windows_statistics_only_the_chosen_bands_are_fused(sharpener, pair):
    pan, ms, _ = pair
    np.testing.assert_array_equal(sharpener(pan, ms, bands="4,3", statistics="window"), sharpener(pan, ms[[3, 2]]))


@needs_shared
@pytest.mark.parametrize("statistics", ["scene", "window"])
def test_a_real_pond_of_one_pixel_stays_water(fuse, statistics):
    options = {"bands": "red,nir", "reflectance": True, "statistics": statistics}
    assert ndvi(*fuse(SHARED / "products" / "landsat8_c1", None, **options))[332:345, 116:129].min() < -0.1


@pytest.mark.parametrize("fast", [False, True])
def test_ponds_that_the_pan_hardly_sees_stay_water_under_a_poor_sensor(sharpener, fast):
    """The PAN is green and red, and the MS is a crisp, noisy red and near infrared."""
    truth = make_pair(256, 256, bands=3, ratio=2)[2] * np.float32([0.2, 0.2, 1.5])[:, None, None]
    truth += np.float32([300, 300, 1000])[:, None, None]
    for down, across in np.ndindex(3, 3):
        truth[:, 19 + down :: 40, 19 + across :: 40] = np.float32([600, 600, 300])[:, None, None]
    ms = replace(corner_aligned(truth, truth[:, ::2, ::2]), mtf=(0.7,)).downsample(truth)[1:]
    ms += 0.2 * laplacian(ms).std((1, 2), keepdims=True) * np.random.default_rng(0).standard_normal(ms.shape)
    index = ndvi(*sharpener(truth[:2].mean(0), ms, fast=fast))
    assert (ndvi(*ms)[10::20, 10::20] < 0).all()
    assert (np.min([index[20 + down :: 40, 20 + across :: 40] for down, across in np.ndindex(2, 2)], 0) < 0).all()


@pytest.mark.parametrize("fast", [False, True])
def test_shadows_beside_bright_roofs_keep_their_ratios(sharpener, monkeypatch, fast):
    rng, truth = np.random.default_rng(0), make_pair(256, 256)[2]
    truth *= np.kron(np.where(rng.random((26, 26)) < 0.3, 0.03, 1), np.ones((10, 10)))[:256, :256]
    ms = corner_aligned(truth, truth[:, ::4, ::4]).downsample(truth)
    ms += 0.3 * laplacian(ms) + 0.05 * laplacian(ms).std() * rng.standard_normal(ms.shape)

    def error():
        return np.square(ndvi(*sharpener(truth.mean(0), ms, fast=fast)[2:]) - ndvi(*truth[2:])).mean() ** 0.5

    steadied = error()
    monkeypatch.setattr("unips.fusion.nano.steady_shadows", lambda *_: None)
    assert steadied < 0.85 * error()


def cube(bands=60, ratio=4):
    """Smooth spectra that are mixed from six materials, and a PAN of the first third."""
    rng, materials = np.random.default_rng(0), make_pair(96, 96, bands=6)[2]
    spectra = blur(rng.random((6, 1, bands), np.float32), 4)[:, 0] ** 4
    truth = np.einsum("mb,mij->bij", spectra, materials)
    return truth[: bands // 3].mean(0), corner_aligned(truth, truth[:, ::ratio, ::ratio]).downsample(truth), truth


@pytest.mark.parametrize("options", [{}, {"fast": True}, {"steps": 2, "guidance": 5, "tile": 64}], ids=str)
def test_a_cube_has_no_false_step_in_its_spectra(sharpener, options):
    pan, ms, truth = cube()
    fused = sharpener(pan, ms, **options)
    steps, true_steps = (np.square(np.diff(image, axis=0)[INNER]).mean((1, 2)) ** 0.5 for image in (fused, truth))
    assert (steps < 1.1 * true_steps).all()
    assert psnr(fused, truth) > psnr(corner_aligned(truth, ms).upsample(ms), truth) + 5


def test_a_cube_goes_through_the_network_once(sharpener, monkeypatch):
    calls, sample = [], type(sharpener._resources.network).sample
    monkeypatch.setattr(type(sharpener._resources.network), "sample", lambda *given: calls.append(0) or sample(*given))
    sharpener(*cube(200)[:2])
    assert len(calls) == 1


def test_a_ratio_that_the_model_never_learnt_gets_a_warning(sharpener, recwarn):
    pan, ms, _ = cube(ratio=12)
    sharpener(pan, ms, fast=True)
    assert not recwarn.list
    with pytest.warns(InputWarning, match="ratio is 12, and model nano has learnt only ratios from 1.5 to 8"):
        sharpener(pan, ms)


BAD_BANDS = {
    "noise with gaps": lambda ms, rng: np.where((noise := rng.normal(0, 8, (6, *ms.shape[1:]))) > 0, noise, np.nan),
    "a real band with gaps": lambda ms, rng: np.where(rng.random(ms[:1].shape) < 0.05, np.nan, ms[:1]),
    "a cloud mask": lambda ms, rng: 21824 + 456 * (ms[:1] > np.percentile(ms[0], 90)),
    "scattered flags": lambda ms, rng: rng.choice([1, 2, 64, 4096], ms[:1].shape),
}


@pytest.mark.parametrize("kind", BAD_BANDS)
@pytest.mark.parametrize("levels", [None, 60], ids=["16 bits", "8 bits"])
def test_a_bad_band_changes_no_other(sharpener, wald, kind, levels):
    pan, ms, _ = wald
    ms = (ms * levels / ms.max()).round() if levels else ms
    bad = BAD_BANDS[kind](ms, np.random.default_rng(0))
    fused = sharpener(pan, np.concatenate([ms[:2], bad, ms[2:]], dtype=np.float32))
    assert psnr(np.delete(fused, slice(2, 2 + len(bad)), 0), sharpener(pan, ms)) > 100
    assert np.array_equal(np.isnan(fused[2, ::2, ::2]), np.isnan(bad[0]))


def test_a_real_band_with_gaps_is_still_sharpened(sharpener, pair):
    pan, ms, truth = pair
    gappy = ms.copy()
    gappy[1, np.random.default_rng(0).random(ms.shape[1:]) < 0.03] = np.nan
    fused = sharpener(pan, gappy)[1]
    valid, cubic = ~np.isnan(fused), corner_aligned(pan, ms).upsample(ms)[1]
    assert psnr(fused[valid], truth[1, valid]) > psnr(cubic[valid], truth[1, valid]) + 2


def test_the_report_counts_only_the_results_bands(fuse, files):
    fuse(*files, bands="4,2", mtf="0.25,0.35")
    with rasterio.open(fuse.out) as file:
        assert file.tags()["UNIPS_MTF"] == "0.25,0.35"
