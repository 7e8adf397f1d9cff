"""Cutlines, and bounds in degrees."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from rasterio.features import geometry_mask
from rasterio.warp import transform, transform_bounds

from tests.runtime.imagery.deliveries.vendors import rpcs
from tests.support import CRS, LEFT, TOP, grid, make_pair, read, write_pair
from unips import InputWarning, UnipsError
from unips.imagery.area import Area
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.geojson import read_polygons
from unips.imagery.geometry.outline import Outline
from unips.jobs.tiles.job import TileJob

pytestmark = pytest.mark.filterwarnings("error::unips.InputWarning")
FRAME = Frame(96, 128, grid(1), rasterio.CRS.from_string(CRS))


def box(left, top, right, bottom, crs="EPSG:4326"):
    """A ring around these columns and rows of the tests' PAN."""
    x, y = LEFT + np.array([left, right, right, left, left]), TOP - np.array([top, top, bottom, bottom, top])
    return np.transpose(transform(CRS, crs, x, y)).tolist()


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def feature(geometry):
    return {"type": "Feature", "properties": {"name": "Müller"}, "geometry": geometry}


def collection(*geometries, **members):
    return {"type": "FeatureCollection", "features": list(map(feature, geometries)), **members}


def named(crs):
    return {"type": "name", "properties": {"name": crs}}


def placed(cutline, frame=FRAME):
    """The mask over the whole image."""
    span, outline = Area(cutline=read_polygons(cutline)).within(frame, "the PAN")
    mask = np.zeros(frame.shape, bool)
    mask[span] = outline.mask(*frame.crop(*span).whole)
    return mask


def filled(*boxes):
    mask = np.zeros(FRAME.shape, bool)
    for left, top, right, bottom in boxes:
        mask[top:bottom, left:right] = True
    return mask


FIELD = 10, 20, 70, 60


@pytest.mark.parametrize(
    "content",
    [
        polygon(box(*FIELD)),
        polygon(box(*FIELD)[:0:-1]),
        polygon([[*position, 300] for position in box(*FIELD)]),
        feature(polygon(box(*FIELD))),
        feature(polygon(box(*FIELD))) | {"type": "FEATURE"},
        collection(None, polygon(box(*FIELD)), crs=named("urn:ogc:def:crs:OGC:1.3:CRS84")),
        collection(polygon(box(*FIELD)), crs=named("urn:ogc:def:crs:EPSG::4326")),
        collection(polygon(box(*FIELD, "EPSG:3857")), crs=named("http://www.opengis.net/def/crs/EPSG/0/3857")),
        collection(polygon(box(*FIELD, CRS)), crs={"type": "EPSG", "properties": {"code": 32631}}),
        {"type": "GeometryCollection", "geometries": [polygon(box(10, 20, 50, 60)), polygon(box(30, 20, 70, 60))]},
        SimpleNamespace(__geo_interface__=polygon(box(*FIELD, "EPSG:2154")), crs="EPSG:2154"),
    ],
)
def test_every_form_of_one_outline_gives_one_mask(content):
    np.testing.assert_array_equal(placed(content), filled(FIELD))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_may_have_any_encoding(tmp_path, encoding):
    (tmp_path / "a.geojson").write_text(json.dumps(feature(polygon(box(*FIELD))), ensure_ascii=False), encoding)
    np.testing.assert_array_equal(placed(tmp_path / "a.geojson"), filled(FIELD))


@pytest.mark.parametrize(
    ("content", "expected", "message"),
    [
        (polygon(box(*FIELD, CRS)), FIELD, "names no CRS"),
        (collection(polygon(box(*FIELD)), {"type": "Point", "coordinates": [3, 45]}), FIELD, "also has Point"),
        (polygon(box(100.2, -50, 200, 29.8)), (100, 0, 128, 30), "partly outside .* 28×30"),
        (collection(polygon(box(*FIELD)), polygon([[-90, 0], [-89, 0], [-89, 1]])), FIELD, "partly outside"),
        (polygon([[-180, -90], [180, -90], [180, 90], [-180, 90]]), (0, 0, 128, 96), "partly outside"),
    ],
)
def test_an_assumption_is_told(content, expected, message):
    with pytest.warns(InputWarning, match=message):
        np.testing.assert_array_equal(placed(content), filled(expected))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (polygon([position[::-1] for position in box(*FIELD)]), "latitude first"),
        (polygon(box(500, 500, 600, 600)), "45.15261 3.00163 45.15348 in longitude and latitude"),
        (polygon(box(10.1, 10.1, 10.3, 10.3)), "no pixel's centre"),
        ({"type": "LineString", "coordinates": box(*FIELD)}, "only LineString"),
        (collection(), "no polygon"),
        (polygon(box(*FIELD)[:2]), "at least three"),
        (polygon([[3, 45], [3, None], [4, 4]]), "not valid GeoJSON"),
        ({"type": "Polygon", "coordinates": box(*FIELD)}, "list of rings"),
        ({"features": []}, "lacks its 'type'"),
        (collection(polygon(box(*FIELD)), crs=named("EPSG:999999")), "unknown CRS"),
        (collection(polygon(box(*FIELD)), crs={"type": "link", "properties": {"href": "a.prj"}}), "unknown CRS"),
        ([1, 2], "not GeoJSON"),
    ],
)
def test_a_bad_cutline_names_its_cause(refused, files, tmp_path, content, words):
    (tmp_path / "a.json").write_text(json.dumps(content))
    refused(["sharpen", *files, tmp_path / "out.tif", "--fast", "--cutline", tmp_path / "a.json"], "cutline", words)
    assert not list(tmp_path.glob("out*"))


def test_other_vector_formats_and_images_with_no_map_are_refused(fuse, files, tmp_path):
    with pytest.raises(UnipsError, match="ogr2ogr"):
        fuse(*files, cutline="field.shp")
    with pytest.raises(UnipsError, match="needs a map"):
        placed(polygon(box(*FIELD)), Frame(96, 128))
    with pytest.raises(UnipsError, match="needs a map"):
        Area(bounds=(0, 0, 1, 1)).within(Frame(96, 128), "the PAN")


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(5, 40))
def test_tiles_of_the_mask_join_into_gdals_mask_of_the_whole(seed, side):
    ring = np.random.default_rng(seed).uniform(-20, 80, (2, 9))
    outline, starts = Outline([[ring]]), range(0, 2 * side, side)
    tiles = [[outline.mask(slice(y, y + side), slice(x, x + side)) for x in starts] for y in starts]
    whole = geometry_mask([polygon([*ring.T.tolist(), ring[:, 0].tolist()])], (2 * side,) * 2, Affine.identity())
    np.testing.assert_array_equal(np.block(tiles), ~whole)


def test_an_outline_may_cross_the_antimeridian():
    frame = Frame(100, 100, Affine(100, 0, 828_000, 0, -100, 105_000), rasterio.CRS.from_epsg(32660))
    west, east = ([[x, 0.88], [edge, 0.88], [edge, 0.92], [x, 0.92]] for x, edge in ((179.98, 180), (-179.98, -180)))
    mask = placed({"type": "MultiPolygon", "coordinates": [[west], [east]]}, frame)
    assert mask.sum() == pytest.approx(44.5 * 44.2, rel=0.03)  # 0.04° each way, in pixels of 100 m


def test_rpcs_place_an_outline_and_say_how_roughly():
    ring = [[5 + x * 1e-5, 45 + y * 1e-5] for x, y in ((-10, -8), (20, -8), (20, 12), (-10, 12))]
    with pytest.warns(InputWarning, match="not orthorectified"):
        np.testing.assert_array_equal(placed(polygon(ring), Frame(96, 128, rpcs=rpcs(1))), filled((54, 40, 84, 60)))


@pytest.mark.parametrize("options", [{}, {"fast": True, "format": "COG"}, {"fast": True, "nodata": "none"}])
def test_a_cutline_masks_the_same_pixels_and_fuses_only_the_tiles_that_it_needs(fuse, tmp_path, monkeypatch, options):
    files = write_pair(tmp_path, *(image.astype("uint16") for image in make_pair()[:2]))
    cutline = collection(polygon(box(0, 0, 30, 30), box(5, 5, 9, 9)), polygon(box(100, 70, 128, 96)))
    inside = filled((0, 0, 30, 30), (100, 70, 128, 96)) & ~filled((5, 5, 9, 9))
    whole, fused, original = fuse(*files, tile=32, **options), [], TileJob.fuse
    monkeypatch.setattr(TileJob, "fuse", lambda *arguments: fused.append(1) or original(*arguments))
    result = fuse(*files, masked=True, tile=32, cutline=cutline, **options)
    assert len(fused) == 2
    np.testing.assert_array_equal(result.mask, np.broadcast_to(~inside, result.shape))
    np.testing.assert_array_equal(result[:, inside], whole[:, inside])


def test_a_cutline_crops_unless_a_window_does(fuse, files):
    cutline = polygon(box(10.2, 20.2, 69.8, 59.8))
    np.testing.assert_array_equal(
        fuse(*files, fast=True, cutline=cutline), fuse(*files, fast=True, window=(10, 20, 60, 40))
    )
    result = fuse(*files, masked=True, fast=True, cutline=cutline, window=(0, 0, 40, 50))
    np.testing.assert_array_equal(~result.mask[0], filled(FIELD)[:50, :40])
    with pytest.raises(UnipsError, match="no pixel's centre"):
        fuse(*files, fast=True, cutline=cutline, window=(100, 0, 10, 10))


def test_bounds_may_be_in_degrees(cli, refused, fuse, files, tmp_path):
    west, south, east, north = transform_bounds(CRS, "EPSG:4326", LEFT + 10.5, TOP - 59.5, LEFT + 69.5, TOP - 20.5)
    code, _, notes = cli("sharpen", *files, tmp_path / "a.tif", "--fast", "--bounds", west, south, east, north)
    assert (code, "degrees" in notes) == (0, True)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), fuse(*files, fast=True, window=(10, 20, 60, 40)))
    refused(["sharpen", *files, tmp_path / "b.tif", "--fast", "--bounds", south, west, north, east], "latitude first")


def test_bounds_that_fit_the_images_own_crs_are_not_taken_for_degrees():
    frame = Frame(100, 100, Affine(1, 0, -50, 0, -1, 50), rasterio.CRS.from_epsg(3857))
    assert Area(bounds=(-10, -10, 10, 10)).within(frame, "the PAN")[0] == (slice(40, 60), slice(40, 60))


@pytest.mark.parametrize("crs", ["urn:ogc:def:crs,crs:EPSG::32631,crs:EPSG::5773", "EPSG:32631+5773"])
def test_a_crs_with_heights(crs):
    assert placed(collection(polygon(box(10, 20, 40, 60, CRS)), crs=named(crs))).sum() == 30 * 40


def test_empty_polygons_text_and_a_feature_on_each_line(tmp_path):
    shapes = polygon(box(10, 20, 40, 60), []), polygon([]), {"type": "MultiPolygon", "coordinates": [[[]]]}
    (tmp_path / "lines.geojsonl").write_text("".join(f"\x1e{json.dumps(feature(shape))}\n" for shape in shapes))
    for cutline in (collection(*shapes), json.dumps(collection(*shapes)), tmp_path / "lines.geojsonl"):
        assert placed(cutline).sum() == 30 * 40


@pytest.mark.parametrize("longitude", [-179.9999, -120, 3, 151, 179.9999])
def test_the_world_with_a_hole(longitude):
    zone = f"EPSG:{32701 + int((longitude + 180) // 6)}"
    (x,), (y,) = transform("EPSG:4326", zone, [longitude], [-17])
    frame = Frame(96, 128, Affine(1, 0, x - 64, 0, -1, y + 48), rasterio.CRS.from_string(zone))
    corners = frame.transform * (np.array([5, 25, 25, 5]), np.array([10, 10, 40, 40]))
    hole = np.transpose(transform(zone, "EPSG:4326", *corners)).tolist()
    world = [[-180, -90], [180, -90], [180, 90], [-180, 90], [-180, -90]]
    with pytest.warns(InputWarning, match="partly outside"):
        assert placed(polygon(world, hole), frame).sum() == 96 * 128 - 20 * 30


@pytest.mark.parametrize("west", [179.9, -180.1])
def test_a_box_across_the_antimeridian(west):
    frame = Frame(200, 200, Affine(0.001, 0, west, 0, -0.001, -16.7), rasterio.CRS.from_epsg(4326))
    assert Area(bounds=(179.95, -16.85, -179.97, -16.75)).within(frame, "pan")[0] == (slice(50, 150), slice(50, 130))
    with pytest.raises(UnipsError, match="right above left"):
        Area(bounds=(10, 0, 5, 1))


def test_a_tile_clips_only_the_holes_near_it(monkeypatch):
    square = np.array([[0, 1, 1, 0], [0, 0, 1, 1]], float)
    holes = [4 * square + [[10 * i + 2], [10 * j + 2]] for i in range(30) for j in range(30)]
    outline, clipped = Outline([[300 * square, *holes]]), []
    monkeypatch.setattr("unips.imagery.geometry.outline._clip_ring", lambda ring, *_: clipped.append(1) or ring)
    assert outline.mask(slice(20, 40), slice(50, 70)).sum() == 400 - 4 * 16
    assert len(clipped) == 5
