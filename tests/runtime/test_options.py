"""An option is declared once, and all else follows from that."""

import json
import pydoc

import pytest
import rasterio

import unips
from tests.support import LEFT, ROOT, TOP, make_pair, write_pair
from unips.jobs.output.writer import SceneWriter
from unips.jobs.request import FileRequest
from unips.options import FileOptions, Options
from unips.options.declaring import declarations

DECLARED = declarations(Options, FileOptions)
SQUARE = [(LEFT + x, TOP - y) for x, y in ((0, 0), (128, 0), (128, 96), (0, 96), (0, 0))]
# Each option that changes the pixels has a value here. One that gives the default's pixels must be noticed too.
CHANGES = {
    "steps": 2,
    "guidance": 1.0,
    "align": "none",
    "sensor": "generic",
    "mtf": 0.3,
    "nodata": "none",
    "bands": "1,2,3",
    "reuse": True,
    "consistent": True,
    "fast": True,
    "peak": 4095,
    "statistics": "window",
    "window": (0, 0, 128, 96),
    "bounds": (LEFT, TOP - 96, LEFT + 128, TOP),
    "cutline": {"type": "Polygon", "coordinates": [SQUARE], "crs": {"properties": {"name": "EPSG:32631"}}},
    "rgb": True,
    "stretch": "0,3000",
    "reflectance": True,
    "format": "COG",
    "dtype": "float64",
    "creation_options": {"COMPRESS": "LZW"},
}
NEEDS = {"stretch": {"rgb": True}}


class Info:
    digest = "0"


def digest(**keywords):
    fusion, file = ({k: v for k, v in keywords.items() if k in declarations(kind)} for kind in (Options, FileOptions))
    return FileRequest.of(Options(**fusion), FileOptions(**file)).digest(Info)


def test_only_these_leave_the_pixels_alone():
    unchanging = {"tile", "overwrite", "resume", "report", "show", "strict", "scheduler", "progress"}
    assert DECLARED.keys() - CHANGES.keys() == unchanging
    assert {name for name, each in DECLARED.items() if each.changes_pixels} == CHANGES.keys()
    assert digest(tile=64, overwrite=True, strict=True) == digest()


@pytest.mark.parametrize("name", CHANGES)
def test_each_option_changes_the_digest(name):
    assert digest(**NEEDS.get(name, {}), **{name: CHANGES[name]}) != digest(**NEEDS.get(name, {}))


def test_the_digest_is_the_one_that_earlier_results_hold():
    assert digest() == "66b6ad2ed992f3ad"
    assert digest(steps=2, bands="red,2", window=(0, 1, 2, 3), dtype="uint16", reflectance=True) == "076321cce671b510"


@pytest.mark.parametrize("name", [name for name in CHANGES if name != "peak"])
def test_each_option_stops_a_resume_and_is_in_the_tags(sharpener, tmp_path, monkeypatch, name):
    """Only the paper's network takes a peak."""
    pan, ms, _ = make_pair(bands=3)
    files, out, base = write_pair(tmp_path, pan, ms), tmp_path / "out.tif", NEEDS.get(name, {})
    changed = base | {name: CHANGES[name]}
    monkeypatch.setattr("unips.jobs.output.rendering.reflectance_scaling", lambda labels: [(1, 0)] * len(labels))
    for begun, resumed in ((base, changed), (changed, base)):
        with monkeypatch.context() as patch:
            patch.setattr(SceneWriter, "_finish", lambda _: json.loads("This stops the run."))
            with pytest.raises(json.JSONDecodeError):
                sharpener.sharpen_file(*files, out, **begun)
        with pytest.raises(unips.UnipsError, match=f"have changed since it was begun: .*{name}"):
            sharpener.sharpen_file(*files, out, resume=True, **resumed)
    with rasterio.open(sharpener.sharpen_file(*files, out, **changed)) as result:
        assert f"UNIPS_{name.upper()}" in result.tags() or name in ("format", "creation_options")


def test_help_and_the_manual_list_every_option():
    for function, kinds in ((unips.sharpen, [Options]), (unips.sharpen_file, [Options, FileOptions])):
        text = pydoc.render_doc(function)
        assert all(f" {name}=" in text for name in declarations(*kinds))
    flags, api = ((ROOT / "docs" / name).read_text("utf-8") for name in ("sharpening.md", "python.md"))
    for name, each in DECLARED.items():
        assert f"`{name}`" in api
        assert f"`--{each.flag or name}" in flags or not each.section


def test_a_wrong_keyword_names_the_right_ones(sharpener, pair):
    with pytest.raises(
        TypeError, match=r"no option 'allign' here\. Did you mean align\? The options are steps, .*peak"
    ):
        sharpener(*pair[:2], allign="none")
    with pytest.raises(unips.UnipsError, match=r"Did you mean backend\?"):
        unips.sharpen(*pair[:2], back_end="native")
    with pytest.raises(TypeError, match=r"Did you mean overwrite\?"):
        sharpener.sharpen_file("pan.tif", "ms.tif", "out.tif", overwite=True)
