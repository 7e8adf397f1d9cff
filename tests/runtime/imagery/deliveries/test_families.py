"""Each vendor's product gives the right bands, under the right labels, in the right place."""

import json
import os
import shutil
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from tests.runtime.imagery.deliveries import vendors
from tests.runtime.imagery.deliveries.vendors import MEANS
from tests.support import CRS, SHARED, grid, http_server, needs_shared, psnr, read, run_unips, write, write_pair
from unips.errors import InputError, InputWarning
from unips.imagery.labels import RADIANCE

FOUR = {"B": "blue", "G": "green", "R": "red", "N": "nir"}


@pytest.fixture
def product(fuse, tmp_path):
    """Sharpen a product, check its pixels against those of plain files, and give the open result."""
    opened = []

    def run(path, names, scale=1, **options):
        (plain := tmp_path / f"plain{len(opened)}").mkdir()
        expected = fuse(*write_pair(plain, vendors.pan_pixels(), vendors.ms_pixels(names) // scale))
        assert psnr(fuse(path, None, **options), expected) > 70
        opened.append(file := rasterio.open(shutil.copy(fuse.out, plain)))
        assert (file.descriptions, file.nodata) == (tuple(names), 0)
        colours = {name: role.name for name, role in zip(names, file.colorinterp, strict=True)}
        assert all((role == name) == (name in ("red", "green", "blue")) for name, role in colours.items())
        return file

    yield run
    for file in opened:
        file.close()


def repaint(path, image):
    """Writing the file anew would have GDAL delete its IMD."""
    with rasterio.open(path, "r+") as file:
        file.write(image)


def check_place(file, in_sensor_geometry):
    if in_sensor_geometry:
        assert (file.crs, file.transform.is_identity) == (None, True)
        assert (file.rpcs.line_off, file.rpcs.samp_off) == (47.5, 63.5)
    else:
        assert (file.crs, file.transform) == (CRS, grid(1))


@pytest.mark.parametrize("tiled", [False, True], ids=["whole", "tiled"])
@pytest.mark.parametrize("basic", [False, True], ids=["standard", "basic"])
def test_maxar(product, tmp_path, tiled, basic):
    file = product(vendors.maxar(tmp_path / "order", tiled=tiled, basic=basic), list(vendors.EIGHT.values()))
    check_place(file, basic)
    gains = 1.203, 1.002, 0.953, 0.946, 0.955, 0.980, 0.966, 1.01
    assert file.scales == pytest.approx(tuple(gains * np.arange(1, 9) / 5))
    assert file.offsets == (-11.839, -9.835, -7.218, -5.675, -5.046, -6.114, -5.096, -4.059)
    assert (set(file.units), file.tags(1)["BIT_DEPTH"]) == ({RADIANCE}, "11")
    assert float(file.tags(4, ns="IMAGERY")["CENTRAL_WAVELENGTH_UM"]) == 0.605


@pytest.mark.parametrize("satellite", ["GE01", "QB02"])
def test_maxar_with_four_bands(product, tmp_path, satellite):
    product(vendors.maxar(tmp_path / "order", FOUR, satellite), list(FOUR.values()))


def test_a_bit_depth_binds_only_an_ms_that_keeps_to_it(fuse, tmp_path):
    order = vendors.maxar(tmp_path / "order", FOUR, "GE01")
    (path,), ms = order.glob("*MUL/*.TIF"), vendors.ms_pixels(FOUR.values()) * 3
    repaint(path, ms.clip(0, 2047))
    assert fuse(order, None).max() == 2047
    repaint(path, ms)
    assert fuse(order, None).max() > ms.max() > 2047


def test_a_sensors_table_is_only_the_fallback(fuse, tmp_path):
    def gains():
        fuse(order, None)
        with rasterio.open(fuse.out) as file:
            return file.tags()["UNIPS_MTF_SOURCE"], file.tags()["UNIPS_MTF"]

    order = vendors.maxar(tmp_path / "order", FOUR, "QB02")
    assert gains()[0] == "measured"
    repaint(next(order.glob("*PAN/*.TIF")), np.full((1, 96, 128), 9, "uint16"))
    assert gains() == ("assumed", "0.34,0.32,0.3,0.22")


@pytest.mark.parametrize("tiled", [False, True], ids=["whole", "tiled"])
@pytest.mark.parametrize("primary", [False, True], ids=["ortho", "primary"])
@pytest.mark.parametrize("mission", ["PHR", "SPOT", "PNEO"])
def test_airbus(product, tmp_path, mission, primary, tiled):
    names = ["red", "green", "blue", "nir", *(["rededge", "coastal"] if mission == "PNEO" else [])]
    file = product(vendors.dimap(tmp_path / "order" / "volume", mission, tiled, primary).parent, names)
    check_place(file, primary)
    assert (file.scales, set(file.offsets)) == (pytest.approx([100 / MEANS[name] for name in names]), {1})
    assert float(file.tags(1)["wavelength"]) == (MEANS["red"] + 25) / 1000


def test_gaofen_and_kompsat(product, tmp_path):
    check_place(product(vendors.gaofen(tmp_path / "gaofen"), list(FOUR.values()), scale=2), True)
    file = product(vendors.kompsat(tmp_path / "kompsat"), list(FOUR.values()))
    assert (file.scales, set(file.offsets)) == ((200, 300, 400, 800), {-2})


@pytest.mark.parametrize(("links", "key"), [("./", "eo:bands"), ("https://example.invalid/a/", "bands")])
def test_a_stac_item_takes_the_files_beside_it(product, tmp_path, links, key):
    file = product(vendors.stac_item(tmp_path / "item", links, key), list(vendors.EIGHT.values()))
    assert (set(file.scales), file.tags(5, ns="IMAGERY")["CENTRAL_WAVELENGTH_UM"]) == ({1e-4}, "0.4")


def test_the_order_of_a_stac_items_keys_does_not_matter(product, tmp_path):
    item = vendors.stac_item(tmp_path / "item")
    item.write_text(json.dumps(json.loads(item.read_text()), sort_keys=True))
    product(item, list(vendors.EIGHT.values()))


def test_a_terminal_that_has_only_ascii_gets_escapes(tmp_path):
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert r"\xb5m" in run_unips("info", vendors.stac_item(tmp_path / "item"), env=ascii_only).stdout


def test_a_stac_item_by_url_may_not_name_local_files(fuse, tmp_path):
    item = vendors.stac_item(tmp_path / "item")
    item.with_name("local.json").write_text(item.read_text().replace("./", f"file://{item.parent}/"))
    with http_server(item.parent) as server:
        run_unips("sharpen", f"{server.url}/item.json", tmp_path / "url.tif", "--bands=red", "--statistics=window")
        said = run_unips("info", f"{server.url}/local.json", check=False).stderr
    np.testing.assert_array_equal(read(tmp_path / "url.tif"), fuse(item, None, bands="red", statistics="window"))
    assert not any("blue" in path for path, _ in server.requests)
    assert "may not name a local file" in said


def test_bands_go_by_common_and_vendors_names_in_any_case(product, refused, tmp_path):
    order = vendors.maxar(tmp_path / "order")
    product(
        order,
        ["nir08", "yellow", "rededge", "nir09", "red"],
        bands="NIR,Yellow,red edge,band_n2,R",
        statistics="window",
    )
    refused(["sharpen", order, tmp_path / "x.tif", "--bands", "swir1"], "swir1", "coastal, blue")


@pytest.mark.parametrize("family", [vendors.maxar, vendors.dimap, vendors.kompsat], ids=lambda f: f.__name__)
@pytest.mark.parametrize("saved", ["utf-16", "utf-8-sig", "cp1252", "in lower case"])
def test_a_product_as_windows_or_a_careless_copy_leaves_it(fuse, tmp_path, family, saved):
    root = family(tmp_path / "order")
    expected, (_, *profile) = fuse(root, None), labels_of(fuse.out)
    for path in sorted(root.rglob("*"), reverse=True):
        if saved == "in lower case":
            path.rename(path.with_name(path.name.lower()))
        elif path.is_file() and path.suffix.upper() != ".TIF":
            path.write_text(path.read_text("utf-8"), saved, newline="\r\n")
    np.testing.assert_array_equal(fuse(root, None), expected)
    assert list(labels_of(fuse.out)[1:]) == profile


def labels_of(path):
    with rasterio.open(path) as file:
        return file.count, file.descriptions, file.scales, file.rpcs


@pytest.mark.parametrize("kind", ["zip", "tar", "gz", "bz2", "xz"])
@pytest.mark.parametrize("name", ["download", "it {is} not.tar.gz"])
def test_an_archive_is_told_by_its_content(fuse, refused, tmp_path, kind, name):
    root, path = vendors.dimap(tmp_path / "order", tiled=True), tmp_path / name
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in root.rglob("*"):
                archive.write(file, file.relative_to(tmp_path))
    else:
        with tarfile.open(path, f"w:{kind}") as archive:
            archive.add(root, "./order")
    np.testing.assert_array_equal(fuse(path, None), fuse(root, None))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    refused(["sharpen", path, tmp_path / "x.tif"], name, "cut short")


def zip_with_method(path, folder, method):
    """A Deflate stream of literals alone is valid Deflate64 too, so only the method's number is changed."""
    body = index = b""
    files = [file for file in folder.rglob("*") if file.is_file()]
    for file in files:
        data, name = file.read_bytes(), file.relative_to(folder).as_posix().encode()
        packer = zlib.compressobj(wbits=-15, strategy=zlib.Z_HUFFMAN_ONLY)
        packed = packer.compress(data) + packer.flush()
        header = struct.pack("<5H3I2H", 21, 0, method, 0, 33, zlib.crc32(data), len(packed), len(data), len(name), 0)
        index += b"PK\1\2\x15\0" + header + struct.pack("<3H2I", 0, 0, 0, 0, len(body)) + name
        body += b"PK\3\4" + header + name + packed
    end = struct.pack("<4H2IH", 0, 0, len(files), len(files), len(index), len(body), 0)
    path.write_bytes(body + index + b"PK\5\6" + end)
    return path


def test_a_zip_in_deflate64_is_read_and_another_method_is_named(fuse, refused, tmp_path):
    root = vendors.dimap(tmp_path / "order")
    expected, calibration = fuse(root, None), labels_of(fuse.out)
    np.testing.assert_array_equal(fuse(zip_with_method(tmp_path / "a & b.zip", root, 9), None), expected)
    assert labels_of(fuse.out) == calibration
    refused(["info", zip_with_method(tmp_path / "c.zip", root, 98)], "c.zip", "PPMd", "unpack it")


def test_an_empty_archive(refused, tmp_path):
    zipfile.ZipFile(tmp_path / "a.zip", "w").close()
    tarfile.open(tmp_path / "a.tar", "w").close()
    tarfile.open(tmp_path / "a.tgz", "w:gz").close()
    (tmp_path / "b.zip").touch()
    for name in ("a.zip", "a.tar", "a.tgz", "b.zip"):
        refused(["info", tmp_path / name], name, "empty")


def test_a_product_that_cannot_be_fused_says_what_it_holds(fuse, refused, tmp_path):
    refused(["info", vendors.maxar(tmp_path / "a", halves="P")], "only the PAN", "bundle")
    refused(["info", vendors.maxar(tmp_path / "b", halves="S")], "already pansharpened")
    refused(["info", vendors.dimap(tmp_path / "c", kinds=["MS"])], "only the MS")
    refused(["info", vendors.dimap(tmp_path / "d", kinds=["PMS"])], "already pansharpened")
    (tmp_path / "e").mkdir()
    (tmp_path / "e" / "notes.txt").touch()
    refused(["info", tmp_path / "e"], "not a product", "notes.txt", "PAN MS OUT")

    several = vendors.maxar(vendors.maxar(tmp_path / "f"), FOUR, order="053792616010_01_P002")
    refused(["info", several], "2 scenes", "P001", "P002", ".IMD")
    assert len(fuse(next(several.glob("*P002_PAN/*.IMD")), None)) == 4
    next(vendors.dimap(tmp_path / "g", tiled=True).glob("*MS*/*R2C2.TIF")).unlink()
    refused(["info", tmp_path / "g" / "VOL_PHR.XML"], "R2C2.TIF, which is missing")


@pytest.mark.parametrize("tiled", [False, True], ids=["whole", "tiled"])
def test_the_views_of_a_stereo_order_are_never_mixed(refused, tmp_path, tiled):
    for second in (17, 52):
        shutil.copytree(
            vendors.maxar(tmp_path / str(second), tiled=tiled, second=second), tmp_path / "order", dirs_exist_ok=True
        )
    refused(["info", tmp_path / "order"], "2 scenes", "181517", "181552")
    for second in (17, 52):
        product = vendors.read_product(next(tmp_path.glob(f"order/*MUL/*1815{second + 1}-*.IMD")))
        assert product.coarse[0].labels[0].acquisition.time.second == second
        assert all(f"1815{second}-P" in piece.name for piece in product.sharp[0].pieces)
        assert all(f"1815{second + 1}-M" in piece.name for piece in product.coarse[0].pieces)

    crossed = vendors.maxar(vendors.maxar(tmp_path / "crossed", halves="P"), halves="M", second=52)
    refused(["info", crossed], "2 scenes")


@pytest.mark.parametrize("mission", ["PHR", "PNEO"])
def test_airbus_names_with_a_product_type_or_two_times(tmp_path, mission):
    root = vendors.dimap(tmp_path / "order", mission)
    expected = vendors.labels(root)
    for dim in root.glob("*/DIM*"):
        dim.rename(dim.with_name(dim.name.replace(f"{mission}1_", f"{mission}1_STD_")))
    (dim,) = root.glob("*MS*/DIM*")
    dim = dim.rename(dim.with_name(dim.name.replace("1549303", "1549311")))
    assert vendors.labels(root) == expected
    dim.rename(dim.with_name(dim.name.replace("1549311", "1549551")))
    with pytest.raises(InputError, match="2 scenes"):
        vendors.labels(root)


def test_legion_has_wavelengths_and_no_adjustment(tmp_path):
    bands = dict(zip(["C", "B", "G", "Y", "R", "RE1", "RE2", "N"], vendors.EIGHT.values(), strict=True))
    *_, first, second, nir = vendors.labels(vendors.maxar(tmp_path / "order", bands, "LG02"))
    assert (first.name, first.wavelength, second.wavelength, nir.name) == ("rededge1", 0.705, 0.74, "nir")
    assert (nir.scale, nir.offset, nir.solar_irradiance) == (pytest.approx(1.6), 0, 1050)


@pytest.mark.parametrize("order", [vendors.ORDER, "053792616020_01_P001"])
def test_a_swir_that_is_left_out_is_named(cli, fuse, tmp_path, order, recwarn):
    root = vendors.maxar(tmp_path / "order", FOUR)
    (root / f"14JUN20181516-A2AS-{order}.TIF").touch()
    fuse(root, None, bands="red")
    assert not [warning for warning in recwarn if "SWIR" in str(warning.message)]
    with pytest.warns(InputWarning, match=f"leaves out the SWIR of order {order}"):
        fuse(root, None)
    assert "left out  the SWIR" in cli("info", root)[1]


def test_a_product_cannot_make_unips_read_anything_else(refused, tmp_path):
    root = vendors.dimap(tmp_path / "order")
    (dim,), (image,) = root.glob("*MS*/DIM*"), root.glob("*MS*/*.TIF")
    text, secret = dim.read_text("utf-8").partition("\n")[2], write(tmp_path / "secret.tif", read(image))
    dim.write_text(f'<!DOCTYPE d [<!ENTITY e SYSTEM "file://{secret}">]>' + text.replace("Pléiades", "&e;"))
    refused(["info", root], dim.name, "entities")
    dim.write_text(text.replace(image.name, "../../secret.tif"))
    refused(["info", root], "secret.tif, which is missing")
    dim.write_text(text)
    rasterio.shutil.copy(secret, image, "VRT")
    refused(["info", root], image.name, "not an image")


def test_info_shows_a_product_and_reads_no_pixel(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("unips.imagery.files.reader.RasterFile.read", None)
    code, printed, _ = cli("info", vendors.maxar(tmp_path / "order", tiled=True, basic=True))
    assert code == 0
    assert all(fact in printed for fact in ("WorldView-2", "3 more", "128×96", "sensor geometry", "yellow (BAND_Y)"))


@needs_shared
@pytest.mark.parametrize(
    "name", ["TPP*", "K3A*", "ard", *(pytest.param(name, marks=pytest.mark.thorough) for name in ("5897*", "0000*"))]
)
def test_a_window_of_a_real_layout(fuse, name):
    result = fuse(next((SHARED / "deliveries").glob(name)), None, window=(32, 32, 256, 256))
    with rasterio.open(fuse.out) as file:
        assert result.mean((1, 2)) == pytest.approx([MEANS[band] for band in file.descriptions], rel=0.02)
