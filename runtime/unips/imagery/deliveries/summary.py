"""What would be fused of a product, in words. No pixel is read, and no remote file is opened."""

from contextlib import ExitStack

from unips.imagery.deliveries.images import open_image
from unips.imagery.deliveries.product import Image, Product
from unips.imagery.labels import Acquisition, Label


def _describe_image(image: Image) -> str:
    """The image's files, data type and grid."""
    first = image.pieces[0]
    if "://" in first.location:
        return f"{first.name}: remote, so not opened"
    with ExitStack() as stack:
        band = open_image(image, stack)[0]
        others = f" and {len(image.pieces) - 1} more" if len(image.pieces) > 1 else ""
        return f"{band.raster.first.name}{others}: {band.dtype}, {band.raster.frame.describe()}"


def _describe_band(label: Label) -> str:
    """The band's names, wavelength, calibration, bit depth and nodata value."""
    facts = [f"{label.name} ({label.vendor_name})" if label.vendor_name not in (None, label.name) else str(label.name)]
    if label.wavelength:
        facts.append(f"{label.wavelength:g} µm")
    if label.unit or label.scale != 1:
        facts.append(f"{label.unit or 'value'} = {label.scale:.6g} × DN {label.offset:+.6g}")
    if label.bits:
        facts.append(f"{label.bits} bits")
    if label.nodata is not None:
        facts.append(f"nodata {label.nodata:g}")
    return ", ".join(facts)


def _describe_acquisition(acquisition: Acquisition) -> str:
    angles = {"elevation": acquisition.sun_elevation, "azimuth": acquisition.sun_azimuth}
    facts = [acquisition.iso_time, *(f"sun {name} {angle:.1f}°" for name, angle in angles.items() if angle is not None)]
    return ", ".join(filter(None, facts))


def summarise(product: Product) -> list[tuple[str, str]]:
    """The rows that `unips info` prints, each a title and its text."""
    rows = [("product", product.name), ("sensor", product.sensor)]
    if acquired := _describe_acquisition(product.coarse[0].labels[0].acquisition):
        rows.append(("acquired", acquired))
    rows += [("sharp" if product.keeps_sharp else "PAN", _describe_image(image)) for image in product.sharp]
    rows += [("MS", _describe_image(image)) for image in product.coarse]
    for number, (image, place) in enumerate(product.bands(), 1):
        remark = ", unchanged" if image in product.sharp else ""
        if image.optional:
            remark = ", only if --bands names it"
        if image in product.carried:
            rows.append(("also", f"{_describe_band(image.labels[place])}{remark}, and only resampled"))
            continue
        rows.append((f"band {number}", _describe_band(image.labels[place]) + remark))
    rows += [("left out", part.text) for part in product.left_out]
    return rows
