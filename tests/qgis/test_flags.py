import pytest

from unips_qgis.errors import PluginError
from unips_qgis.flags import split_flags


def test_flags_stay_text():
    text = r"""--report C:\new\#1.json --co "A=b c" --sensor='$HOME;*' --nodata -1"""
    assert split_flags(text) == ["--report", r"C:\new\#1.json", "--co", "A=b c", "--sensor=$HOME;*", "--nodata", "-1"]
    assert split_flags(" ") == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('--report "a', "quote that is not closed"),
        ("consistent", "must start with a flag.*not consistent"),
        ("--fast -- a", "cannot hold --:"),
        ("-h", "cannot hold -h"),
        ("--out=results", "cannot hold --out-dir"),
        ("--bands 1", "use the field Bands"),
    ],
)
def test_what_would_change_the_commands_meaning_is_refused(text, cause):
    with pytest.raises(PluginError, match=cause):
        split_flags(text)
