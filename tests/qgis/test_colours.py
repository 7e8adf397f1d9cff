import pytest
from hypothesis import given
from hypothesis import strategies as st

from unips_qgis.colours import Band, LayerStretch, choose_shown, guess_colours, parse_shown
from unips_qgis.errors import PluginError

WORLDVIEW = {"coastal": 0.427, "blue": 0.478, "green": 0.546, "yellow": 0.608, "red": 0.659, "rededge": 0.724}


@given(st.permutations(list(WORLDVIEW)), st.sampled_from(["name", "wavelength", "role"]))
def test_true_colour_is_found_in_any_order(order, field):
    bands = [Band(**{field: WORLDVIEW[name] if field == "wavelength" else name.title()}) for name in order]
    shown, warning = choose_shown(bands)
    assert ([order[number - 1] for number in shown], warning) == (["red", "green", "blue"], None)


@given(st.permutations("1234"))
def test_a_guess_follows_the_bands_that_were_picked(picked):
    shown, warning = choose_shown([Band()] * 4, picked, guess_colours(4))
    assert [picked[number - 1] for number in shown] == ["3", "2", "1"]
    assert "guess" in warning


@pytest.mark.parametrize(
    ("files", "guess"),
    [
        (["LC08_T1_B2.TIF", "LC08_T1_B3.TIF", "LC08_T1_B4.TIF"], [3, 2, 1]),
        (["LE07_T1_B3.TIF", "LE07_T1_B4.TIF", "LE07_T1_B2.TIF", "LE07_T1_B1.TIF"], [1, 3, 4]),
        (["B03.jp2", "B04.jp2", "B02.jp2"], [2, 1, 3]),
        (["scene-blue.tif", "scene-red.tif", "scene-green.tif"], [2, 3, 1]),
    ],
)
def test_a_file_for_each_band_is_judged_by_its_name(files, guess):
    assert guess_colours(len(files), files) == guess


def test_names_outrank_a_files_default_roles():
    assert choose_shown([Band("blue", role="Red"), Band("green", role="Green"), Band("red", role="Blue")])[0] == [
        3,
        2,
        1,
    ]


def test_without_blue_the_bands_are_shown_in_their_order():
    shown, warning = choose_shown([Band("nir"), Band("red"), Band("green")])
    assert shown == [1, 2, 3]
    assert "false colour" in warning


@pytest.mark.parametrize("numbers", [["1"], ["0", "1", "2"], ["red", "green", "blue"]])
def test_the_bands_to_show_are_three_numbers(numbers):
    with pytest.raises(PluginError, match="three numbers"):
        parse_shown(numbers)


def test_gamma_lifts_a_dark_scene_and_leaves_a_bright_or_flat_one():
    assert 0.2 ** (1 / LayerStretch(100, 300, 1100).gamma) == pytest.approx(0.35, abs=0.01)
    assert LayerStretch(0, 600, 1000).gamma == LayerStretch.fit([5] * 9).gamma == LayerStretch.fit([]).gamma == 1


def test_a_stretch_ignores_missing_values():
    assert LayerStretch.fit([float("nan"), *reversed(range(100))]) == (2, 50, 98)
