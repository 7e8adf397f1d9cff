"""`unips demo`."""

import argparse
import time
from pathlib import Path

from unips.cli.flags import add_model_flags, model_options
from unips.console import one_line
from unips.errors import OutputError

SUMMARY = "sharpen a real Landsat 8 scene, and draw it beside the inputs and Gram-Schmidt"
STEPS = 10
SAMPLE = Path(__file__).parents[1] / "sample"
CROP = slice(622, 762), slice(464, 684)
RGB = [3, 2, 1]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("unips-demo"), metavar="DIR", help="(default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier demo's files")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_model_flags(parser)


def demo_files() -> tuple[Path, list[Path]]:
    """The PAN and the MS of the shipped sample, which is a crop of a Landsat 8 scene."""
    return SAMPLE / "pan.tif", [SAMPLE / "ms.tif"]


def _draw(pan: Path, ms: list[Path], scene: Path, picture: Path) -> None:
    """One crop of the inputs, of Gram-Schmidt's result and of ours, with the colours stretched alike."""
    from rasterio.windows import Window

    from unips.evaluation.classical import gram_schmidt
    from unips.evaluation.pictures import SheetStretch, save_sheet
    from unips.fusion.statistics.first_pass import as_measured, measure_scene
    from unips.imagery.files.pair import open_pair
    from unips.imagery.files.reader import open_quietly
    from unips.options import Options

    with open_pair(pan, ms, Options()) as pair:  # Gram-Schmidt gets the whole scene too, with the same co-registration.
        aligned = as_measured(pair.scene, measure_scene(pair.scene, Options())[0], Options())
        whole = aligned.read(slice(0, aligned.shape[1]), slice(0, aligned.shape[2]))
    assert whole is not None
    coarse, sharp, _ = whole.gap_filled()
    before, grey = whole.grids.upsample(coarse[RGB])[:, *CROP], sharp[:, *CROP]
    rival = gram_schmidt(sharp, coarse, whole.grids)[RGB, *CROP]
    with open_quietly(scene) as result:
        after = result.read(window=Window.from_slices(*CROP))[RGB]

    colours = SheetStretch.fit(before)
    inputs = {"MS, 30 m": colours(before), "PAN, 15 m": SheetStretch.fit(grey)(grey)}
    results = {"Gram-Schmidt, 15 m": colours(rival), "unips, 15 m": colours(after)}
    save_sheet(picture, [inputs, results], zoom=3)


def run(args: argparse.Namespace) -> None:
    pan, ms = demo_files()
    from unips import sharpen_file
    from unips.storage.atomic import make_folder

    scene, picture = args.out / "sharpened.tif", args.out / "before-after.png"
    if picture.exists() and not args.overwrite:
        raise OutputError(f"{picture} exists: give --overwrite to replace it")
    make_folder(args.out)
    start = time.perf_counter()
    sharpen_file(pan, ms, scene, STEPS, overwrite=args.overwrite, progress=not args.quiet, **model_options(args))
    seconds = time.perf_counter() - start

    _draw(pan, ms, scene, picture)
    if not args.quiet:
        print(one_line(f"Sharpened the sample in {STEPS} steps and {seconds:.1f} s. Wrote {scene} and {picture}"))
