import pytest
from hypothesis import given
from hypothesis import strategies as st

from unips_qgis.colours import after_picking, choose_stretch, guess_colours, parse_shown
from unips_qgis.errors import PluginError


def report(*choices, true_colour=False):
    stretch = {"true_colour": true_colour, "black": [10, 20, 30], "white": [110, 120, 130], "gamma": 1.5}
    return {"bands": [{"scale": 2, "offset": -n} for n in range(5)], "shown": [stretch | {"bands": b} for b in choices]}


@given(st.permutations("1234"))
def test_a_guess_follows_the_bands_that_were_picked(picked):
    assert [picked[number - 1] for number in after_picking(guess_colours(4), picked, 4)] == ["3", "2", "1"]


@pytest.mark.parametrize(
    ("picked", "places"),
    [([], [4, 3, 2]), (["All"], [4, 3, 2]), (["2-5"], [3, 2, 1]), (["nir", "4-2"], [2, 3, 4]), (["3-7"], [])],
)
def test_a_guess_follows_ranges(picked, places):
    assert after_picking([4, 3, 2], picked, 7) == places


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


@pytest.mark.parametrize(
    ("made", "asked", "is_labelled", "bands", "words"),
    [
        (report([2, 3, 1], [3, 2, 1], true_colour=True), [], True, [2, 3, 1], None),
        (report([1, 2, 3], [3, 2, 1]), [], True, [1, 2, 3], "false colour"),
        (report([1, 2, 3], [3, 2, 1]), [], False, [3, 2, 1], "3,2,1 is a guess"),
        (report([5, 4, 3]), [5, 4, 3], False, [5, 4, 3], None),
        (report([1, 1, 1]), [], False, [1, 1, 1], None),
    ],
)
def test_a_guess_is_the_last_resort(made, asked, is_labelled, bands, words):
    stretch, warning = choose_stretch(made, asked, is_labelled)
    assert stretch.bands == bands
    assert words in warning if words else warning is None


@pytest.mark.parametrize("numbers", [["1"], ["0", "1", "2"], ["red", "green", "blue"]])
def test_the_bands_to_show_are_three_numbers(numbers):
    with pytest.raises(PluginError, match="three numbers"):
        parse_shown(numbers)


def test_the_limits_are_calibrated_as_qgis_draws_them():
    stretch, _ = choose_stretch(report([3, 2, 1], true_colour=True), [], True)
    assert (stretch.limits, stretch.gamma) == ([(18, 218), (39, 239), (60, 260)], 1.5)
