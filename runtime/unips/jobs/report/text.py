"""A result's report in words, for `unips info`."""

from pathlib import Path
from typing import Any

from unips.errors import InputError
from unips.imagery.geometry.frame import NOT_ON_A_MAP
from unips.jobs.output.stretch import Stretch
from unips.jobs.report.contents import Report, stored_report, stored_tags

Rows = list[tuple[str, str]]


def _method(report: Report) -> str:
    model, steps = report["model"], report["steps"]
    facts = ["fast, with no neural network"]
    if model:
        facts = [
            f"model {model['name']} {model['digest'][:12]} on {model['engine']}",
            f"{steps} step{'s' * (steps > 1)}",
        ]
    if report["guidance"]:
        facts.append(f"guidance {report['guidance']:g}")
    return ", ".join(facts + [name for name in ("reuse", "consistent") if report[name]])


def _values(report: Report) -> str:
    if report["stretch"]:
        return f"a picture, by --stretch={Stretch(**report['stretch'])}"
    return "reflectance" if report["reflectance"] else "the MS's own units"


def _band(band: dict[str, Any]) -> str:
    unsharpened = f"only resampled ({band['resampling']})" if band.get("resampling") else "unchanged"
    facts = [band["name"], f"from band {band['band']} of {band['file']}", None if band["sharpened"] else unsharpened]
    if band["unit"] and (band["scale"], band["offset"]) != (1, 0):
        facts.append(f"{band['unit']} = {band['scale']:.6g} × DN {band['offset']:+.6g}")
    return ", ".join(filter(None, facts))


def _offset(found: dict[str, Any]) -> str:
    (down, right), varying = found["offset"], found["displacement"]
    if not (down or right or varying):
        return "none: the images line up" if found["matches"] else "could not be measured, so nothing was moved"
    moved = f"corrected by moving the {found['moved'].upper()}" if found["moved"] else "not corrected"
    more = f", and up to {varying:.2f} more in places" * bool(varying)
    return f"{down:+.2f} rows and {right:+.2f} columns, in PAN pixels{more}; {moved}"


def _fit(found: dict[str, Any]) -> str:
    if found["fit"] is None:
        return "unknown: the images share too little texture"
    verdict = "they match" if found["matches"] else "they do not match"
    return f"the MS explains {found['fit']:.0%} of the PAN's detail: {verdict}"


def _measured(found: dict[str, Any], is_alone: bool) -> Rows:
    gains = ", ".join(f"{gain:g}" for gain in found["mtf"])
    rows = [] if is_alone else [("for bands", ", ".join(map(str, found["bands"])))]
    blur = f"MTF gain {gains} at Nyquist, {found['mtf_source']}; lower is blurrier, and 0.3 is usual"
    if found.get("peak"):
        rows.append(("peak", f"{found['peak']:g}"))
    if found.get("cloud"):
        rows.append(("cloud", f"in the PAN alone, over {found['cloud']:.0%} of the scene"))
    return [*rows, ("offset", _offset(found)), ("blur", blur), ("fit", _fit(found))]


def _rows(report: Report) -> Rows:
    column, row, width, height = report["window"]
    area = f"{width}×{height} pixels from column {column} and row {row} of the PAN"
    rows = [
        ("made by", f"unips {report['unips']}"),
        ("method", _method(report)),
        ("PAN", ", ".join(report["pan"])),
        ("area", area + ", masked by a cutline" * report["cutline"]),
        ("values", f"{_values(report)}, as {report['dtype']}"),
    ]
    if remark := NOT_ON_A_MAP.get(report.get("georeferencing", "")):
        rows.append(("place", remark))
    rows += [(f"band {number}", _band(band)) for number, band in enumerate(report["bands"], 1)]
    rows += [("left out", text) for text in report["left_out"]]
    for found in report["measured"]:
        rows += _measured(found, len(report["measured"]) == 1)
    return rows + ([("warning", text) for text in report["warnings"]] or [("warnings", "none")])


def describe_result(path: Path) -> Rows:
    """Each row's title and text, or no rows if the file is no result. One with no report gives its plain tags."""
    tags = stored_tags(path) if path.is_file() else {}
    if (report := stored_report(path, tags)) is None:
        return [(key.removeprefix("UNIPS_").lower(), value) for key, value in tags.items()]
    try:
        return _rows(report)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f"the report in {path} is damaged") from None
