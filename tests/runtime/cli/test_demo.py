"""The demo, and the sample that ships with it."""

import numpy as np
from PIL import Image

from tests.support import landsat, read
from unips.cli import main
from unips.cli.demo import demo_files


def test_the_sample_is_an_unchanged_crop_of_its_scene():
    (pan, ms), (pan_file, [ms_file]) = landsat(), demo_files()
    assert np.array_equal(read(pan_file), pan[:, 438:1206, 486:1254])
    assert np.array_equal(read(ms_file), ms[:, 219:603, 243:627])


def test_the_demo_writes_a_scene_and_a_picture(tmp_path):
    assert not main(["demo", "--out", str(tmp_path), "--quiet"])
    assert read(tmp_path / "sharpened.tif").shape == (7, 768, 768)
    with Image.open(tmp_path / "before-after.png") as picture:
        assert np.asarray(picture).std() > 20
