"""Opening the files or the product that a user names, and choosing the result's bands. No pixel is read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import rasterio

from unips.errors import InputError, warn
from unips.host.gdal import is_forked
from unips.imagery.deliveries import IMAGE_INDEX, open_product
from unips.imagery.deliveries.archives import is_archive
from unips.imagery.deliveries.images import open_image
from unips.imagery.deliveries.named_files import product_of_files
from unips.imagery.deliveries.product import Image, Product
from unips.imagery.files.rasters import Band, bands_of, check_one_grid, check_one_grid_for_each_resolution, on_one_grid
from unips.imagery.files.reader import PathLike, RasterFile
from unips.imagery.files.swaths import warn_of_hidden_sidecars
from unips.imagery.geometry.shapes import check_band_counts
from unips.imagery.labels import bands_to_read, choose_bands, choose_picture_bands, warn_of_vendors_numbers
from unips.limits import MAX_BANDS
from unips.options import Options


@dataclass(frozen=True)
class Selection:
    sharp: list[Band]  # the PAN, or the several bands that stand in for one
    bands: list[Band]  # the result's. Those that are also `sharp` stay unchanged
    coarse: list[Band]  # the other bands that are read: the result's, and any that are only fused with them
    gains: tuple[float, ...]  # each coarse one's MTF gain: the user's, or else the fallback
    paths: list[str]  # every file that is read, a VRT's sources and a product's archive too
    keeps_sharp: bool = False  # whether the sharp bands may be in the result, as Sentinel-2's are
    left_out: tuple[str, ...] = ()  # the parts of a delivery that the result does not hold, and why
    carried: Sequence[Band] = ()  # those of the result's bands that are only resampled, or are as fine as the PAN


def _gains(
    options: Options, bands: Sequence[Band], count: int, chosen: Sequence[int], read: Sequence[int]
) -> tuple[float, ...]:
    """The MTF gain of each of the `bands` that are `read`: the user's, else the sensor's, else the default."""
    gains = options.gains(count, chosen, read)
    gains = gains * len(bands) if len(gains) == 1 else gains
    return gains if options.states_blur else tuple(b.label.mtf or gain for b, gain in zip(bands, gains, strict=True))


def _from_files(
    pan: PathLike, ms: Sequence[PathLike], options: Options, rgb: bool, all_bands: bool, stack: ExitStack
) -> Selection:
    """Select from a PAN file and MS files that describe themselves."""
    files = [stack.enter_context(closing(RasterFile(path))) for path in (pan, *ms)]
    counts = [file.dataset.count for file in files]
    if max(counts) > MAX_BANDS + 1:  # refused before each band is looked at, which is slow. One may be an alpha
        check_band_counts(
            counts[0], len(options.band_choice() or range(sum(counts[1:]))), (files[0].name, files[1].name)
        )
    sharp, every = bands_of(files[:1]), bands_of(files[1:], one_grid=False)
    for raster in dict.fromkeys(band.raster for band in (*sharp, *every)):
        warn_of_hidden_sidecars(raster)
    return _from_stack(sharp, every, [path for file in files for path in file.paths], options, rgb, all_bands)


def _from_stack(
    sharp: list[Band], every: list[Band], paths: list[str], options: Options, rgb: bool, all_bands: bool
) -> Selection:
    """Select among `every` band of the files that the user named as the MS."""
    check_one_grid_for_each_resolution([band for band in every if not band.label.resampling])
    fine = [band for band in every if on_one_grid(band.raster.frame, sharp[0].raster.frame)]
    if len(fine) == len(every):  # That is no stack, but a mistake, which is refused with its ratio later.
        fine = []
    labels = [replace(band.label, resampling=None) for band in every]  # Each has a position, since each was named.
    chosen = (choose_picture_bands if rgb else choose_bands)(options, labels)
    bands = [every[index] for index in chosen]
    usable = {index for index, band in enumerate(every) if band not in fine and not band.label.resampling}
    grids = {every[index].raster.frame.shape for index in usable.intersection(chosen)}
    read = [
        i for i in bands_to_read(chosen, len(every), all_bands) if i in usable and every[i].raster.frame.shape in grids
    ]
    coarse = [every[index] for index in read]
    carried = [band for band in dict.fromkeys(bands) if band not in coarse]
    gains = _gains(options, coarse, len(every), chosen, read)
    return Selection(sharp, bands, coarse, gains, paths, keeps_sharp=bool(fine), carried=carried)


def _from_vendors_files(
    product: Product, named: list[str], options: Options, rgb: bool, all_bands: bool, stack: ExitStack
) -> Selection | None:
    """Select from a product's files that were named one by one. None if they no longer fit its metadata."""
    try:
        sharp, every = (
            [b for image in half for b in open_image(image, stack)] for half in (product.sharp, product.coarse)
        )
    except InputError as error:
        if any(IMAGE_INDEX.fullmatch(os.path.basename(path)) for path in named):
            raise
        warn(f"{error}. So the product's metadata is not used: check the result's bands")
        return None
    rasters = dict.fromkeys(band.raster for band in (*sharp, *every))
    paths = [
        *map(os.path.abspath, named),
        *(path for each in rasters for file, _ in each.pieces for path in file.paths),
    ]
    return _from_stack(sharp, every, list(dict.fromkeys(paths)), options, rgb, all_bands)


def _open_companions(product: Product, opened: dict[Image, list[Band]], stack: ExitStack) -> dict[Image, list[Band]]:
    """The other coarse images that share a grid with a wanted one. One that will not open is skipped."""
    wanted, found = [image for image in opened if image in product.coarse], {}
    for image in product.coarse:
        if image not in opened and any(image.optional == other.optional for other in wanted):
            with suppress(InputError):
                bands = open_image(image, stack)
                if any(on_one_grid(bands[0].raster.frame, opened[other][0].raster.frame) for other in wanted):
                    found[image] = bands
    return found


def _from_product(path: PathLike, options: Options, rgb: bool, all_bands: bool, stack: ExitStack) -> Selection:
    """Select from a vendor's product, and open only the images that are needed."""
    product = stack.enter_context(open_product(path))
    if product.fetch_metadata:
        product = product.fetch_metadata()
    offered = product.bands()
    labels = [image.labels[place] for image, place in offered]
    chosen = (choose_picture_bands if rgb else choose_bands)(options, labels)
    warn_of_vendors_numbers(options, labels)
    if options.bands is None and not rgb:
        chosen = [index for index in chosen if not offered[index][0].optional]
        for part in product.left_out:
            if not part.routine:
                warn(f"the result leaves out {part.text}")
    wanted = [offered[index] for index in chosen]
    opened = {image: open_image(image, stack) for image in dict.fromkeys([*product.sharp, *(i for i, _ in wanted)])}
    sharp = [band for image in product.sharp for band in opened[image]]
    bands = [opened[image][place] for image, place in wanted]
    carried = [band for band in dict.fromkeys(bands) if band.label.resampling]
    check_one_grid(sharp if product.keeps_sharp else [band for band in bands if band not in carried] or sharp)
    if all_bands:
        opened |= _open_companions(product, opened, stack)
    usable = {index for index, (image, _) in enumerate(offered) if image in opened and image in product.coarse}
    read = [index for index in bands_to_read(chosen, len(offered), all_bands) if index in usable]
    coarse = [opened[image][place] for image, place in map(offered.__getitem__, read)]
    files = [file for each in opened.values() for file, _ in each[0].raster.pieces]
    paths = [os.path.abspath(path) if os.path.exists(path) else os.fspath(path)]
    if os.path.isdir(path) or not is_archive(Path(path)):
        paths += [path for file in files for path in file.paths]
    gains = _gains(options, coarse, sum(image not in product.carried for image, _ in offered), chosen, read)
    left_out = [part.text for part in product.left_out]
    if unnamed := [
        str(label.vendor_name or label.name) for i in product.carried if i not in opened for label in i.labels
    ]:
        left_out.append(
            f"{', '.join(unnamed)}: cirrus, thermal and quality bands are resampled only if bands names them"
        )
    return Selection(sharp, bands, coarse, gains, paths, product.keeps_sharp, tuple(left_out), carried)


def _with_nodata(bands: Sequence[Band], nodata: float) -> list[Band]:
    return [replace(band, label=replace(band.label, nodata=nodata)) for band in bands]


def gdal_settings() -> rasterio.Env:
    """Send GDAL's messages to the log, and stop it from writing an index beside a .tar.gz."""
    return rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False, **{"GDAL_NUM_THREADS": 1} if is_forked() else {})


@contextmanager
def select(
    pan: PathLike,
    ms: PathLike | Sequence[PathLike] | None,
    options: Options,
    rgb: bool = False,
    all_bands: bool = False,
) -> Iterator[Selection]:
    """Open the inputs for as long as the context lasts. With no `ms`, `pan` is a product.

    With `rgb`, the bands are the three of a picture. With `all_bands`, the others on their grids are read too.
    """
    ms_paths = [ms] if isinstance(ms, str | os.PathLike) else [] if ms is None else list(ms)
    if not all(isinstance(path, str | os.PathLike) for path in (pan, *ms_paths)) or not (ms_paths or ms is None):
        raise InputError("pan must be a path, and ms a path or a list of paths; for arrays, use sharpen")
    with gdal_settings(), ExitStack() as stack:
        named, found = [os.fspath(path) for path in (pan, *ms_paths)], None
        if not ms_paths:
            found = _from_product(pan, options, rgb, all_bands, stack)
        elif product := product_of_files(named[0], named[1:]):
            found = _from_vendors_files(product, named, options, rgb, all_bands, stack)
        found = found or _from_files(pan, ms_paths, options, rgb, all_bands, stack)
        if (nodata := options.fill_value()) is not None:
            sharp, bands, coarse = (_with_nodata(each, nodata) for each in (found.sharp, found.bands, found.coarse))
            found = replace(found, sharp=sharp, bands=bands, coarse=coarse, carried=_with_nodata(found.carried, nodata))
        yield found
