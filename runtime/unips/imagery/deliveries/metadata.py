"""Parsing vendors' metadata files, in any text encoding and with any line endings."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from unips.errors import InputError, warn
from unips.imagery.deliveries.listing import Listing
from unips.imagery.files.gdal_errors import GDAL_ERRORS
from unips.imagery.labels import Acquisition
from unips.storage.formats import decode_text

Groups = dict[str, Any]  # text, lists of text, and more groups, under keys in capitals
# Real files have some thousands of tags or statements, nested about ten deep. These limits keep parsing quick.
MOST_ENTRIES, DEEPEST = 200_000, 32
# A list in brackets may span lines. It stops at the next equals sign, so that no text is scanned twice.
_STATEMENT = re.compile(r"^[ \t]*+(\w++)[ \t]*+=(\s*+\([^)=]*+\)|.*)", re.MULTILINE)
_RPB_NAMES = {"line": "LINE", "samp": "SAMP", "lat": "LAT", "long": "LONG", "height": "HEIGHT"}


def read_text(listing: Listing, name: str) -> str:
    return decode_text(listing.read(name)).replace("\r\n", "\n").replace("\r", "\n")


def check_entries(shown: str, text: str, marks: str) -> str:
    """Pass the text on, unless it has too many of any of the characters that mark an entry."""
    if max(map(text.count, marks)) > MOST_ENTRIES:
        raise InputError(f"{shown} has too many entries for metadata: the limit is {MOST_ENTRIES:,}")
    return text


def _too_deep(shown: str) -> InputError:
    return InputError(f"{shown} is nested more than {DEEPEST} deep, which no vendor's metadata is")


def read_xml(listing: Listing, name: str) -> Element:
    """The root element, with namespaces removed. Entities are refused, so nothing is expanded or fetched."""
    shown = listing.shown(name)
    text = check_entries(shown, read_text(listing, name).lstrip(), "<=")
    try:
        root = ElementTree.fromstring(text)
    except DefusedXmlException:
        raise InputError(f"{shown} declares XML entities, which no vendor's metadata does") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"{shown} is cut short, or is not XML: {error}") from None
    level = [root]
    for _ in range(DEEPEST):
        for element in level:
            element.tag = element.tag.rpartition("}")[2]
        level = [child for element in level for child in element]
    if level:
        raise _too_deep(shown)
    return root


def read_optional_xml(listing: Listing, name: str | None) -> Element:
    """As `read_xml`, for a file that fusion can do without. If it is absent or damaged, the element is empty."""
    try:
        return read_xml(listing, name) if name else Element("none")
    except InputError as error:
        warn(f"{error}. The result lacks the metadata of that file: download it again")
        return Element("none")


def text_of(element: Element | None, tag: str) -> str:
    """The text of the first such tag at any depth, or an empty string."""
    return "" if element is None else element.findtext(f".//{tag}", "").strip()


def number(text: object) -> float | None:
    """The finite number that `text` spells, or None."""
    try:
        value = float(str(text))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def positive(text: object) -> float | None:
    """The number that `text` spells, if it is above zero. Vendors write 0 or -999 for an unknown value."""
    value = number(text)
    return value if value and value > 0 else None


def _within(text: object, lowest: float, highest: float) -> float | None:
    value = number(text)
    return value if value is not None and lowest <= value <= highest else None


def parse_time(text: object) -> date | None:
    """An ISO 8601 date, or a date and time, in UTC. A time that names no zone is taken to be in UTC already."""
    with suppress(ValueError):
        return date.fromisoformat(str(text).strip("T "))
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(str(text).strip().upper())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    return None


def acquisition_of(time: object, elevation: object, azimuth: object, distance: object = None) -> Acquisition:
    """From the metadata's own text. A value that is absent or impossible is unknown."""
    sun = _within(elevation, -90, 90), _within(azimuth, -180, 360), _within(distance, 0.98, 1.02)
    return Acquisition(parse_time(time), *sun)


def read_groups(listing: Listing, name: str) -> Groups:
    """The `key = value;` statements of Maxar's IMD, TIL and RPB files, nested by their groups."""
    shown = listing.shown(name)
    nest: list[Groups] = [{}]
    for key, text in _STATEMENT.findall(check_entries(shown, read_text(listing, name), "=,")):
        key, value = key.upper(), text.strip().rstrip(";").strip().strip('"')
        opens_group = key == "BEGIN_GROUP"
        key = value.upper() if opens_group else key
        if key in nest[-1] and isinstance(nest[-1][key], dict) != opens_group:
            raise InputError(f"{shown} is damaged: it uses {key[:40]} as the name of both a group and a value")
        if opens_group:
            nest.append(nest[-1].setdefault(key, {}))
        elif key == "END_GROUP":
            nest = nest[:-1] or nest
        else:
            nest[-1][key] = value.strip("()").split(",") if value.startswith("(") else value
        if len(nest) > DEEPEST:
            raise _too_deep(shown)
    return nest[0]


def subgroups(groups: Groups) -> dict[str, Groups]:
    return {key: group for key, group in groups.items() if isinstance(group, dict)}


def checked_rpcs(values: dict[str, Any]) -> RPC:
    """Raises ValueError unless every number is finite, and GDAL can invert the camera model."""
    if not all(np.isfinite(value).all() for value in values.values()):
        raise ValueError("a coefficient is not finite")
    if not all(np.any(value) for key, value in values.items() if not key.endswith("_off")):
        raise ValueError("a scale or a polynomial is zero")
    rpcs = RPC(**values)
    try:
        RPCTransformer(rpcs).close()
    except GDAL_ERRORS as error:
        raise ValueError(str(error)) from None
    return rpcs


def xml_groups(element: Element) -> Groups:
    """The groups that `read_groups` gives, from the XML version of the same metadata."""
    return {child.tag.upper(): xml_groups(child) if len(child) else (child.text or "").strip() for child in element}


def read_rpb(listing: Listing, name: str) -> RPC:
    """The rational polynomial coefficients in an RPB file."""
    image, values = subgroups(read_groups(listing, name)).get("IMAGE", {}), dict[str, Any]()
    try:
        for field, key in _RPB_NAMES.items():
            values[f"{field}_off"], values[f"{field}_scale"] = float(image[f"{key}OFFSET"]), float(image[f"{key}SCALE"])
        for axis in ("line", "samp"):
            for part in ("num", "den"):
                values[f"{axis}_{part}_coeff"] = [float(image[f"{axis}{part}COEF".upper()][i]) for i in range(20)]
        rpcs = checked_rpcs(values)
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(f"{listing.shown(name)} is cut short, or does not hold RPCs") from None
    rpcs.err_bias, rpcs.err_rand = number(image.get("ERRBIAS")), number(image.get("ERRRAND"))
    return rpcs
