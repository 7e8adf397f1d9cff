"""What would be fused of a product, in words. No pixel is read, and no remote file is opened."""

from contextlib import ExitStack

from unips.imagery.deliveries.images import open_image
from unips.imagery.deliveries.product import Image, Product
from unips.imagery.labels import Label


def _place(image: Image) -> str:
    first = image.pieces[0]
    if "://" in first.location:
        return f"{first.name}: not opened, for it is remote"
    with ExitStack() as stack:
        band = open_image(image, stack)[0]
        others = f" and {len(image.pieces) - 1} more" if len(image.pieces) > 1 else ""
        return f"{band.raster.first.name}{others}: {band.dtype}, {band.raster.frame.describe()}"


def _facts(label: Label) -> str:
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


def summarise(product: Product) -> list[tuple[str, str]]:
    """Rows of a title and its text."""
    rows = [("product", product.name), ("sensor", product.sensor)]
    rows += [("sharp" if product.keeps_sharp else "PAN", _place(image)) for image in product.sharp]
    rows += [("MS", _place(image)) for image in product.coarse]
    for number, (image, place) in enumerate(product.bands(), 1):
        fate = ", unchanged" if image in product.sharp else ""
        if image.optional:
            fate = ", only if --bands names it"
        rows.append((f"band {number}", _facts(image.labels[place]) + fate))
    return rows
