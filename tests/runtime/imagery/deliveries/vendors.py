"""Small deliveries in the vendors' layouts, from one synthetic scene whose bands can be told apart by their means."""

import json
from functools import cache

import numpy as np
from rasterio.rpc import RPC

from tests.support import grid, make_pair, write
from unips.imagery.deliveries import open_product
from unips.imagery.deliveries.vendors.sentinel2 import BANDS

MEANS = {"coastal": 100, "blue": 200, "green": 300, "yellow": 350, "red": 400, "rededge": 600, "nir": 800, "nir09": 900}
MEANS["nir08"] = MEANS["nir"]
ORDER = "053792616010_01_P001"
LANDSAT = "LC08_L1TP_020039_20150804_20170226_01_T1"
EIGHT = {"C": "coastal", "B": "blue", "G": "green", "Y": "yellow", "R": "red", "RE": "rededge"}
EIGHT |= {"N": "nir08", "N2": "nir09"}


@cache
def _scene():
    pan, ms, _ = make_pair(96, 128, bands=len(MEANS))
    bands = {name: band * (mean / band.mean()) for (name, mean), band in zip(MEANS.items(), ms, strict=True)}
    return (pan / 3).astype("uint16"), bands


def pan_pixels():
    return _scene()[0]


def ms_pixels(names):
    return np.stack([_scene()[1][name] for name in names]).round().astype("uint16")


def rpcs(pixel):
    """A north-up camera whose pixels are `pixel` PAN pixels wide."""
    one, east, north = (np.eye(20)[index].tolist() for index in range(3))
    line, sample, scale = 48 / pixel - 0.5, 64 / pixel - 0.5, 1000 / pixel
    return RPC(0, 100, 45, 0.01, one, north, line, scale, 5, 0.01, one, east, sample, scale)


def rpb(pixel):
    model, lines = rpcs(pixel).to_dict(), ["BEGIN_GROUP = IMAGE"]
    for axis in ("line", "samp", "lat", "long", "height"):
        lines += [f"\t{axis}Offset = {model[f'{axis}_off']};", f"\t{axis}Scale = {model[f'{axis}_scale']};"]
    for axis, part in (("line", "Num"), ("line", "Den"), ("samp", "Num"), ("samp", "Den")):
        terms = ",\n\t\t".join(f"{term:+E}" for term in model[f"{axis}_{part.lower()}_coeff"])
        lines.append(f"\t{axis}{part}Coef = (\n\t\t{terms});")
    return "\n".join([*lines, "END_GROUP = IMAGE", "END;"])


def pieces(image, pixel, tiled):
    """Each piece's row and column from 1, its first pixel, and its pixels."""
    side = (80 if tiled else 128) // pixel
    for top in range(0, image.shape[1], side):
        for left in range(0, image.shape[2], side):
            yield 1 + top // side, 1 + left // side, top, left, image[:, top : top + side, left : left + side]


def maxar(root, bands=EIGHT, satellite="WV02", tiled=False, basic=False, halves="PM", order=ORDER, second=17):
    for kind in halves:
        is_pan = kind == "P"
        folder = root / f"{order}_{'PAN' if is_pan else 'MUL'}"
        folder.mkdir(parents=True)
        image, pixel, letters = (pan_pixels(), 1, ["P"]) if is_pan else (ms_pixels(bands.values()), 4, bands)
        stem, til = f"14JUN201815{second + (not is_pan)}-{kind}{'1B' if basic else '2A'}S", []
        for row, column, top, left, piece in pieces(image, pixel, tiled):
            name = f"{stem}{f'_R{row}C{column}' if tiled else ''}-{order}.TIF"
            write(folder / name, piece, None if basic else grid(pixel, left * pixel, top * pixel))
            group = f"TILE_{row}{column}"
            til.append(
                f'BEGIN_GROUP = {group}\n\tfilename = "{name}";\n\tULColOffset = {left};\n\tULRowOffset = {top};'
            )
            til.append(f"END_GROUP = {group}")
        imd = [f'productLevel = "{"LV1B" if basic else "LV2A"}";', "numRows = 7;", "bitsPerPixel = 16;"]
        for number, letter in enumerate(letters, 1):
            imd += [
                f"BEGIN_GROUP = BAND_{letter}",
                f"\tabsCalFactor = {number}e-02;",
                "\teffectiveBandwidth = 5.0e-02;",
            ]
            imd.append(f"END_GROUP = BAND_{letter}")
        imd += ["BEGIN_GROUP = IMAGE_1", f'\tsatId = "{satellite}";', "\tmeanSunEl = 30.0;", "\tmeanSunAz = 160.5;"]
        imd += [f"\tfirstLineTime = 2014-06-20T18:15:{second}.817939Z;", "END_GROUP = IMAGE_1", "END;"]
        for suffix, text in (("IMD", "\n".join(imd)), ("TIL", "\n".join(til)), ("RPB", rpb(pixel))):
            (folder / f"{stem}-{order}.{suffix}").write_text(text)
    return root


def xml(tag, *children, **fields):
    name, inner = tag.split()[0], "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    return f"<{tag}>{inner}{''.join(children)}</{name}>\n"


def _dimap_rpcs(pixel, neo):
    model, first = rpcs(pixel).to_dict(), 0 if neo else 1
    terms = {f"{k.upper()}_{i}": x for k, each in model.items() if "coeff" in k for i, x in enumerate(each, 1)}
    norms = {key.upper(): value for key, value in model.items() if key.endswith(("_off", "_scale"))}
    norms |= {key: norms[key] + first for key in ("LINE_OFF", "SAMP_OFF")}
    to_image = xml("GroundtoImage_Values" if neo else "Inverse_Model", **terms)
    return xml("Dimap_Document", xml("Global_RFM", to_image, xml("RFM_Validity", **norms)))


def dimap(root, mission="PHR", tiled=False, primary=False, kinds=("P", "MS")):
    """Each band's gain is its mean over 100, and its range starts at its mean, in nanometres."""
    neo = mission == "PNEO"
    files = [{"B2": "red", "B1": "green", "B0": "blue", "B3": "nir"}]
    if neo:
        files = [{"R": "red", "G": "green", "B": "blue"}, {"NIR": "nir", "RE": "rededge", "DB": "coastal"}]
    for kind in kinds:
        (folder := root / f"IMG_{mission}1_{kind}_001").mkdir(parents=True)
        pixel, parts, measures = 1 if kind == "P" else 4, [], []
        stem = f"{mission}1_202108271549303_{kind}_ORT" if neo else f"{mission}1_{kind}_202108271549303_ORT"
        for number, bands in enumerate([{"P": "red"}] if kind == "P" else files):
            listed = []
            image = pan_pixels() if kind == "P" else ms_pixels(bands.values())
            for row, column, _, _, piece in pieces(image, pixel, tiled):
                name = f"IMG_{stem}_{number}_R{row}C{column}.TIF"
                write(folder / name, piece, grid(7) if primary else None)  # a primary product's world file is false
                listed.insert(0, xml(f'Data_File tile_R="{row}" tile_C="{column}"', f'<DATA_FILE_PATH href="{name}"/>'))
            channels = ("RED_CHANNEL", "GREEN_CHANNEL", "BLUE_CHANNEL", "ALPHA_CHANNEL")
            display = xml("Band_Display_Order", **dict(zip(channels, bands, strict=False)))
            indexes = [xml("Raster_Index", BAND_ID=band, BAND_INDEX=i) for i, band in enumerate(bands, 1)]
            parts.append(xml("Data_Files", *listed, *indexes) if neo else xml("Data_Files", *listed) + display)
            for band, name in sorted(bands.items()):
                measures.append(xml("Band_Radiance", BAND_ID=band, GAIN=MEANS[name] / 100, BIAS=1))
                measures.append(xml("Band_Spectral_Range", BAND_ID=band, MIN=MEANS[name], MAX=MEANS[name] + 50))
                measures.append(xml("Band_Solar_Irradiance", BAND_ID=band, VALUE=1000 + MEANS[name]))
        for place, elevation in (("Top Center", 29), ("Center", 30)):
            sun = {"TIME": "2021-08-27T15:49:31.0Z", "SUN_ELEVATION": elevation, "SUN_AZIMUTH": 115}
            parts.append(xml("Located_Geometric_Values", LOCATION_TYPE=place, **sun))
        for text, count in (("NODATA", 0), ("SATURATED", 4095)):
            parts.append(xml("Special_Value", SPECIAL_VALUE_TEXT=text, SPECIAL_VALUE_COUNT=count))
        facts = {"MISSION": mission, "MISSION_INDEX": 1, "PROCESSING_LEVEL": "SENSOR" if primary else "ORTHO"}
        if primary:
            (folder / f"RPC_{stem}.XML").write_text(_dimap_rpcs(pixel, neo))
            parts.append(xml("Rational_Function_Model", f'<COMPONENT_PATH href="RPC_{stem}.XML"/>'))
            facts["GEODETIC_CRS_CODE"] = "urn:ogc:def:crs:EPSG::4326"
        else:
            facts |= {"ULXMAP": grid(1).c, "ULYMAP": grid(1).f, "XDIM": pixel, "YDIM": pixel}
            facts["PROJECTED_CRS_CODE"] = "urn:ogc:def:crs:EPSG::32631"
        dim = xml("Dimap_Document", *parts, *measures, NOTE="Pléiades", **facts)
        (folder / f"DIM_{stem}.XML").write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{dim}', "utf-8")
    (root / f"VOL_{mission}.XML").write_text(xml("Dimap_Document"))
    return root


def gaofen(root):
    root.mkdir()
    for half, image, pixel in (("PAN", pan_pixels(), 1), ("MSS", ms_pixels(["blue", "green", "red", "nir"]) // 2, 4)):
        stem = f"GF2_PMS1_E5.0_N45.0_20200101_L1A0004512345-{half}1"
        write(root / f"{stem}.tiff", image)
        (root / f"{stem}.rpb").write_text(rpb(pixel))
        facts = {"CenterTime": "2020-05-11 01:03:20", "SolarZenith": 13.5, "SolarAzimuth": 86.7}
        (root / f"{stem}.xml").write_text(xml("ProductMetaData", TopLeftLatitude=17.7, TopLeftLongitude=-91, **facts))
    return root


def kompsat(root):
    root.mkdir()
    stem, entries = "K3A_20210113132915_32047_00039626_L1G", []
    write(root / f"{stem}_P.tif", pan_pixels(), grid(1))
    for letter, name in {"N": "nir", "B": "blue", "G": "green", "R": "red"}.items():
        write(root / f"{stem}_{letter}.tif", ms_pixels([name]), grid(4))
        entries.append(xml("MS", xml("Conversion", Gain=MEANS[name], Offset=-2), ImageFileName=f"{stem}_{letter}.tif"))
    for second, elevation in ((16, 29), (20, 28), (24, 27)):
        sun = xml("SunAngle", Azimuth=196, Elevation=elevation)
        entries.append(xml("MetadataBlock", sun, Time=f"202101131329{second}.0000000"))
    entries.append(xml("ImagingCenterTime", UTC="20210113132920.2144584"))
    (root / f"{stem}_Aux.xml").write_text(xml("Auxiliary", *entries))
    return root


def landsat(root):
    """Landsat 8, with a thermal band, and an MTL in each of its three forms."""
    root.mkdir()
    mtl = {"SPACECRAFT_ID": "LANDSAT_8", "DATE_ACQUIRED": "2015-08-04", "SCENE_CENTER_TIME": "16:19:21.7917421Z"}
    mtl |= {"SUN_AZIMUTH": "120.5", "SUN_ELEVATION": "30.0", "EARTH_SUN_DISTANCE": "1.0145"}
    write(root / f"{LANDSAT}_B8.TIF", pan_pixels(), grid(1))
    for band, name in zip((1, 2, 3, 4, 5, 6, 7, 10), EIGHT.values(), strict=True):
        write(root / f"{LANDSAT}_B{band}.TIF", ms_pixels([name]), grid(4))
        mtl |= {f"REFLECTANCE_MULT_BAND_{band}": "2.0000E-05", f"REFLECTANCE_ADD_BAND_{band}": "-0.100000"}
    (root / f"{LANDSAT}_MTL.txt").write_text("\n".join(f"  {key} = {value}" for key, value in mtl.items()))
    (root / f"{LANDSAT}_MTL.xml").write_text(xml("LANDSAT_METADATA_FILE", **mtl))
    (root / f"{LANDSAT}_MTL.json").write_text(json.dumps({"LANDSAT_METADATA_FILE": mtl}))
    return root


def write_item(path, assets, **properties):
    path.parent.mkdir(exist_ok=True)
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "x", "properties": properties, "assets": assets}
    path.write_text(json.dumps(item))
    return path


def stac_item(root, links="./", key="eo:bands"):
    """As Maxar's ARD has it, but with each band in a file of its own."""
    root.mkdir()
    write(root / "pan.tif", pan_pixels(), grid(1))
    assets = {"pan_analytic": {"href": f"{links}pan.tif", key: [{"name": "BAND_P"}], "roles": ["data"]}}
    assets["visual"] = {"href": f"{links}visual.tif", key: [{"name": "BAND_R"}], "roles": ["visual"]}
    prefix = "eo:" if key == "bands" else ""
    for letter, name in EIGHT.items():
        write(root / f"{name}.tif", ms_pixels([name]), grid(4))
        band = {
            "name": f"BAND_{letter}",
            f"{prefix}common_name": name,
            f"{prefix}center_wavelength": MEANS[name] / 1000,
        }
        values = {"raster:scale": 1e-4, "nodata": 0} if prefix else {"raster:bands": [{"scale": 1e-4, "nodata": 0}]}
        assets[name] = {"href": f"{links}{name}.tif", key: [band], **values}
    return write_item(root / "item.json", assets, platform="WV02")


def small_sentinel2(root, level="2A"):
    """Every band of 10 and 20 m, all with the same few pixels."""
    sizes = {band: metres for band, (_, metres, *_) in BANDS.items() if metres < 60}
    return sentinel2(root, {band: (pan_pixels()[0, :: m // 10, :: m // 10], m) for band, m in sizes.items()}, level)


def read_product(path):
    with open_product(path) as product:
        return product


def labels(path):
    """Those of the bands that could be sharpened, or kept as they are."""
    return [image.labels[index] for image, index in read_product(path).bands() if not image.labels[index].resampling]


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def sentinel2(root, bands, level):
    """`bands` maps each name to its pixels and their size."""
    folder = root / "GRANULE" / f"L{level}_T31UFT" / "IMG_DATA"
    for band, (image, metres) in bands.items():
        name = f"T31UFT_20240725T021611_{band}"
        path = folder / f"R{metres}m" / f"{name}_{metres}m.jp2" if level == "2A" else folder / f"{name}.jp2"
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path, image[None], grid(metres), driver="JP2OpenJPEG", reversible="YES", quality=100)
    kind, steps = ("BOA", "BOA_QUANTIFICATION_VALUE") if level == "2A" else ("RADIO", "QUANTIFICATION_VALUE")
    if level == "2A":  # a coarse copy, which must not be taken for the band
        write(folder / "R20m" / "T31UFT_20240725T021611_B02_20m.jp2", np.ones((1, 9, 9), "uint16"), grid(20))
    offsets = [f'<{kind}_ADD_OFFSET band_id="{index}">{-1000 - index}</{kind}_ADD_OFFSET>' for index in range(13)]
    sun = xml("Mean_Sun_Angle", ZENITH_ANGLE=60, AZIMUTH_ANGLE=131)
    (folder.parent / "MTD_TL.xml").write_text(xml("Tile", sun, SENSING_TIME="2024-07-25T02:27:33.5Z"))
    (root / f"MTD_MSIL{level}.xml").write_text(xml('n1:Product xmlns:n1="urn:test"', *offsets, **{steps: 10000}))
    return root
