"""Parsing vendors' metadata files, in any text encoding and with any line endings."""

import math
import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree
from rasterio.rpc import RPC

from unips.errors import InputError
from unips.imagery.deliveries.listing import Listing
from unips.storage.formats import decode_text

Groups = dict[str, Any]  # text, lists of text, and more groups, under keys in capitals
_STATEMENT = re.compile(r"^\s*(\w+)\s*=\s*(\([^)]*\)|[^\r\n]*)", re.MULTILINE)
_RPB_NAMES = {"line": "LINE", "samp": "SAMP", "lat": "LAT", "long": "LONG", "height": "HEIGHT"}


def read_text(listing: Listing, name: str) -> str:
    return decode_text(listing.read(name)).replace("\r\n", "\n").replace("\r", "\n")


def read_xml(listing: Listing, name: str) -> Element:
    """The root element, with namespaces removed. Entities are refused, so nothing is expanded or fetched."""
    try:
        root = ElementTree.fromstring(read_text(listing, name).lstrip())
    except ParseError as error:
        raise InputError(f"{listing.shown(name)} is cut short, or is not XML: {error}") from None
    except DefusedXmlException:
        raise InputError(f"{listing.shown(name)} declares XML entities, which no vendor's metadata does") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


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


def read_groups(listing: Listing, name: str) -> Groups:
    """The `key = value;` statements of Maxar's IMD, TIL and RPB files, nested by their groups."""
    nest: list[Groups] = [{}]
    for key, text in _STATEMENT.findall(read_text(listing, name)):
        key, value = key.upper(), text.strip().rstrip(";").strip().strip('"')
        if key == "BEGIN_GROUP":
            nest.append(nest[-1].setdefault(value.upper(), {}))
        elif key == "END_GROUP":
            nest = nest[:-1] or nest
        else:
            nest[-1][key] = value.strip("()").split(",") if value.startswith("(") else value
    return nest[0]


def xml_groups(element: Element) -> Groups:
    """The groups that `read_groups` gives, from the XML version of the same metadata."""
    return {child.tag.upper(): xml_groups(child) if len(child) else (child.text or "").strip() for child in element}


def read_rpb(listing: Listing, name: str) -> RPC:
    """The rational polynomial coefficients in an RPB file."""
    try:
        image, values = read_groups(listing, name)["IMAGE"], dict[str, Any]()
        for field, key in _RPB_NAMES.items():
            values[f"{field}_off"], values[f"{field}_scale"] = float(image[f"{key}OFFSET"]), float(image[f"{key}SCALE"])
        for axis in ("line", "samp"):
            for part in ("num", "den"):
                values[f"{axis}_{part}_coeff"] = [float(image[f"{axis}{part}COEF".upper()][i]) for i in range(20)]
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(f"{listing.shown(name)} is cut short, or does not hold RPCs") from None
    return RPC(**values, err_bias=number(image.get("ERRBIAS")), err_rand=number(image.get("ERRRAND")))
