"""Whatever a metadata file holds, reading the product ends in a result or in one line."""

import json
import random
import re
import warnings

import pytest
from rasterio.io import MemoryFile

from tests.runtime.imagery.deliveries import vendors
from unips.errors import InputError
from unips.imagery.deliveries.reflectance import reflectance_scaling
from unips.imagery.deliveries.summary import summarise
from unips.imagery.files.pair import open_pair
from unips.jobs.output.profile import write_metadata
from unips.options import Options

ROUNDS = 25
ODD_TEXT = ["", "nan", "inf", "-1", "0", "1e308", "1e-320", "9" * 5000, "(", "(1,2)", "\0", "é", "\n", "../x", "<a/>"]
ODD_TEXT += ["BAND_B", "BEGIN_GROUP", "END_GROUP", "IMAGE", "satId", "filename", "0001-01-01T00:00:00+09:00", "1e15"]
ODD_JSON = [None, True, 0, -1, 1e308, 10**400, "", "\ud800", "a\0b", "http://[", [], [[]], [None], {}, {"name": {}}]
TOKEN = re.compile(r"[\w.+:-]+")


def maxar_with_only_xml(root):
    for imd in vendors.maxar(root).glob("*/*.IMD"):
        text = re.sub(r"BEGIN_GROUP = (\w+)", r"<\1>", imd.read_text().replace("END;", ""))
        text = re.sub(r'(\w+) = "?(.*?)"?;', r"<\1>\2</\1>", re.sub(r"END_GROUP = (\w+)", r"</\1>", text))
        imd.with_suffix(".XML").write_text(f"<isd><IMD>{text}</IMD></isd>")
        imd.unlink()
    return root


def landsat_with_only(form):
    def make(root):
        for mtl in vendors.landsat(root).glob("*MTL*"):
            if mtl.suffix != form:
                mtl.unlink()
        return root

    return make


def sentinel2_item(root):
    files = sorted(vendors.small_sentinel2(root).rglob("*m.jp2"))
    fields = {"gsd": 10, "roles": ["data"], "raster:bands": [{"scale": 1e-4, "offset": -0.1}]}
    assets = {file.stem[-7:]: {"href": str(file.relative_to(root)), **fields} for file in files}
    properties = {"datetime": "2024-07-25T02:27:33Z", "s2:processing_baseline": "05.11", "s2:mean_solar_zenith": 20}
    return vendors.write_item(root / "item.json", assets, platform="sentinel-2a", **properties)


PARSERS = {
    "IMD": (vendors.maxar, "*MUL/*.IMD"),
    "TIL": (lambda root: vendors.maxar(root, tiled=True), "*MUL/*.TIL"),
    "RPB": (lambda root: vendors.maxar(root, basic=True), "*MUL/*.RPB"),
    "Maxar XML": (maxar_with_only_xml, "*MUL/*.XML"),
    "DIM": (lambda root: vendors.dimap(root, tiled=True), "*MS*/DIM*"),
    "Neo DIM": (lambda root: vendors.dimap(root, "PNEO"), "*MS*/DIM*"),
    "Airbus RPC": (lambda root: vendors.dimap(root, primary=True), "*MS*/RPC*"),
    "KOMPSAT": (vendors.kompsat, "*Aux.xml"),
    "Gaofen": (vendors.gaofen, "*MSS1.xml"),
    "MTL.txt": (landsat_with_only(".txt"), "*MTL*"),
    "MTL.json": (landsat_with_only(".json"), "*MTL*"),
    "MTD": (vendors.small_sentinel2, "MTD*"),
    "MTD_TL": (vendors.small_sentinel2, "GRANULE/*/MTD_TL.xml"),
    "STAC": (vendors.stac_item, "item.json"),
    "Sentinel-2 STAC": (sentinel2_item, "item.json"),
}


def damage_text(text, rng):
    """Mostly this replaces one word, which leaves the syntax whole and so reaches the code behind the parser."""
    start, stop = sorted(rng.randrange(len(text)) for _ in range(2))
    if rng.random() < 0.2:
        return rng.choice([text[:start], text[:start] + text[stop:], text[:stop] + text[start:]])
    tokens = list(TOKEN.finditer(text))
    values = [token for token in tokens if text[token.end() :][:2] in ("</", ";\n", '";', '" ', '">', '"/')]
    token = rng.choice(rng.choice([tokens, values or tokens]))
    return text[: token.start()] + rng.choice([*ODD_TEXT, rng.choice(tokens)[0]]) + text[token.end() :]


def damage_json(text, rng):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from places(node[key])

    document = json.loads(text)
    node, key = rng.choice(list(places(document)))
    node[key] = rng.choice(ODD_JSON)
    return json.dumps(document)


def outcome(product):
    """Do all that unips does with a product's metadata, and give the error's message if there is one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            summarise(vendors.read_product(product))
            with open_pair(product, None, Options()) as pair, MemoryFile() as file:
                labels = [band.label for band in pair.selection.bands]
                with file.open(driver="GTiff", width=1, height=1, count=len(labels), dtype="uint8") as dataset:
                    write_metadata(dataset, pair.frame, labels, {}, {})
                reflectance_scaling(labels)
    except InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize("parser", PARSERS)
def test_fuzz(tmp_path, parser):
    make, pattern = PARSERS[parser]
    product, rng = make(tmp_path / "product"), random.Random(parser)
    (file,) = (tmp_path / "product").glob(pattern)
    text, before = file.read_text("utf-8"), outcome(product)
    assert before is None or "cannot compute reflectance" in before
    for _ in range(ROUNDS):
        damage = damage_json if file.suffix == ".json" and rng.random() < 0.8 else damage_text
        file.write_text(damage(text, rng), "utf-8")
        assert len((outcome(product) or "").splitlines()) <= 1


@pytest.mark.parametrize(
    ("parser", "text", "said"),
    [
        ("Maxar XML", "<a>" * 5000 + "</a>" * 5000, "nested more than 32 deep"),
        ("DIM", "<a>" + "<b/>" * 300_000 + "</a>", "too many entries"),
        ("DIM", vendors.xml("a", vendors.xml("Data_Files", "<Data_File><DATA_FILE_PATH/></Data_File>") * 9999), "9999"),
        ("IMD", "BEGIN_GROUP = A\n" * 5000, "nested more than 32 deep"),
        ("IMD", "BAND_B = 1;\nBEGIN_GROUP = BAND_B\nx = 1;", "both a group and a value"),
        ("IMD", "BEGIN_GROUP = BAND_B\nEND_GROUP = BAND_B\nBAND_B = 1;", "both a group and a value"),
        ("IMD", "\n" * 1_000_000, "no bands"),
        ("IMD", " " * 1_000_000, "no bands"),
        ("IMD", "a = (\n" * 150_000, "no bands"),
        ("IMD", "a = 1\n" * 300_000, "too many entries"),
        ("IMD", "".join(f"BEGIN_GROUP = BAND_{n}\nEND_GROUP = x\n" for n in range(50_000)), "50000 bands"),
        ("MTL.txt", "A" * 1_000_000, "no calibration"),
        ("STAC", '{"stac_version": ' + "[" * 100_000, "not a product"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_is_too_large_or_too_deep(tmp_path, parser, text, said):
    make, pattern = PARSERS[parser]
    product = make(tmp_path / "product")
    next((tmp_path / "product").glob(pattern)).write_text(text)
    assert said in outcome(product)


def test_a_name_that_is_not_unicode_still_reaches_a_tag(tmp_path):
    item = vendors.stac_item(tmp_path / "item")
    vendors.edit(item, "BAND_N2", r"\ud800")
    assert "cannot compute reflectance" in outcome(item)


def test_metadata_that_gdal_trips_over_and_rpcs_that_cannot_be_inverted(tmp_path):
    root = vendors.gaofen(tmp_path / "product")
    vendors.edit(next(root.glob("*MSS1.xml")), "</TopLeftLatitude>", "</Other>")
    assert re.search("cannot read the metadata in or beside .*MSS1.tiff", outcome(root))
    vendors.edit(next(root.glob("*MSS1.rpb")), "+1.000000E+00", "0")
    assert "does not hold RPCs" in outcome(root)


@pytest.mark.parametrize(
    ("parser", "old", "new"),
    [("DIM", 'tile_R="2"', 'tile_R="1e308"'), ("TIL", "ULRowOffset = 20", "ULRowOffset = -50")],
)
def test_a_piece_outside_the_image(tmp_path, parser, old, new):
    make, pattern = PARSERS[parser]
    product = make(tmp_path / "product")
    vendors.edit(next(product.glob(pattern)), old, new)
    assert "outside the image" in outcome(product)


def test_blank_lines_change_nothing(tmp_path):
    root = vendors.maxar(tmp_path / "order")
    expected = vendors.labels(root)
    vendors.edit(next(root.glob("*MUL/*.IMD")), "numRows", "\n" * 200_000 + "numRows")
    assert vendors.labels(root) == expected
