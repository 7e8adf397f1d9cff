"""Telling the user what the first pass found: in the log, and as a file's tags."""

import logging
import math
from itertools import combinations

from unips.errors import warn
from unips.fusion.registration.alignment import Alignment
from unips.fusion.statistics.band_kinds import BandKinds
from unips.fusion.statistics.first_pass import SceneStatistics
from unips.fusion.statistics.peak import Peak
from unips.imagery.scene import Scene
from unips.inference.bundle import NANO, ModelInfo
from unips.limits import LEARNT_RATIOS
from unips.options import Options

MOST_CLIPPED = 0.001  # A few glints above the peak are usual, so this share of the values may be clipped.

log = logging.getLogger(__name__)


def _report_warp(alignment: Alignment, mode: str) -> None:
    """Log the offset that was measured, and which image was moved."""
    (down, right), displacement = alignment.warp.offset, alignment.warp.displacement
    if not alignment.warp:
        if mode != "none":
            why = "it is aligned" if alignment.matches else "too little shared texture to measure an offset"
            log.info("left the PAN in place: %s", why)
    elif mode == "none":
        log.info("left the PAN in place, though it is off by %+.2f rows and %+.2f columns, in PAN pixels", down, right)
    elif mode == "pan":
        log.info("aligned the MS to the PAN: offset of %+.2f rows and %+.2f columns, in PAN pixels", -down, -right)
    else:
        log.info("aligned the PAN to the MS: offset of %+.2f rows and %+.2f columns, in PAN pixels", down, right)
    if alignment.has_motion:
        log.info("measured the offset on still ground only: clouds or waves moved between the two images")
    if displacement:
        log.info("the offset varies across the scene: corrected up to %.2f PAN pixels more", displacement.largest)


def _warn_of_bands_apart(alignment: Alignment) -> None:
    """Name the two bands that lie furthest from each other."""
    distance, first, second = max(
        (math.dist(one[1:], other[1:]), one[0] + 1, other[0] + 1)
        for one, other in combinations(alignment.bands_apart, 2)
    )
    message = (
        f"the MS's bands do not line up with each other: of those that were read, bands {first} and "
        f"{second} show the same features {distance:.1f} MS pixels apart, so edges will have coloured fringes. "
        "If each band has its own lens, as on a drone, co-register the bands first, or sharpen each on its own, with "
        "bands and with statistics set to window. "
        "If the scene is all cloud or waves, nothing need be done"
    )
    warn(message)


def _gains(scene: Scene) -> str:
    return ",".join(map(str, scene.grids.mtf))


def _report_kinds(kinds: BandKinds) -> None:
    for bands, what in (
        (kinds.gappy, "gaps that the others lack"),
        (kinds.groundless, "only flags or noise"),
    ):
        if bands:
            numbers = ", ".join(str(band + 1) for band in bands)
            log.info("kept these of the MS's bands apart from the others, since they have %s: %s", what, numbers)


def report_findings(scene: Scene, statistics: SceneStatistics, options: Options, info: ModelInfo) -> None:
    """Log the offset and the blur, and warn if the images or the bands do not match, or do not suit the model."""
    alignment, (lowest, highest) = statistics.alignment, LEARNT_RATIOS
    _report_kinds(statistics.kinds)
    if info.family == NANO and not options.fast and not lowest <= round(scene.grids.ratio, 1) <= highest:
        warn(
            f"the ratio is {scene.grids.ratio:.3g}, and model {info.name} has learnt only ratios from {lowest} to "
            f"{highest}: compare its result with that of fast, which has learnt nothing"
        )
    if statistics.cloud:
        warn(
            f"{scene.names[0]} shows a cloud that {scene.names[1]} lacks, over about {statistics.cloud.share:.0%} of "
            "the scene, so the MS is only upsampled there"
        )
    _report_warp(alignment, options.align)
    if alignment.gain is None:
        if not options.states_blur:
            log.info("too little shared texture to measure the MS's blur: assuming an MTF gain of %s", _gains(scene))
    elif options.states_blur:
        log.info("using an MTF gain of %s as given; the images suggest %s", _gains(scene), alignment.gain)
    else:
        log.info("measured the MS's blur: MTF gain %s, with R² %.2f between the images", alignment.gain, alignment.fit)
    if alignment.bands_apart:
        _warn_of_bands_apart(alignment)
    if alignment.fit is not None and not alignment.matches:
        message = (
            f"{' and '.join(scene.names)} do not match: the MS explains only {alignment.fit:.0%} of the PAN's detail, "
            "where a matching pair has over 80%, so the result may show ghosts. "
            "Check that they show the same ground, and lie within 16 MS pixels of each other"
        )
        warn(message)


def report_peaks(peaks: list[Peak]) -> None:
    """Log each peak that the paper's network takes as white, and warn if it clips much."""
    sources = {"given": "as given", "product": "the usual one for this product", "data": "which holds their values"}
    for peak in {peak.value: peak for peak in sorted(peaks, key=lambda peak: peak.clipped)}.values():
        log.info("dividing both images by a peak of %g, %s", peak.value, sources[peak.source])
        if peak.clipped > MOST_CLIPPED:
            warn(
                f"{peak.clipped:.1%} of the images' values lie outside 0 to the peak of {peak.value:g}, and the "
                "paper's network clips them: give a higher peak, or use the model nano if they are negative"
            )


def finding_tags(scene: Scene, alignment: Alignment, options: Options) -> dict[str, str]:
    """The same findings as tags. "shift" is the offset that was applied, and "drift" the largest displacement."""
    applied = options.align != "none"
    down, right = alignment.warp.offset if applied else (0, 0)
    source = "assumed" if alignment.gain is None else "measured"
    return {
        "mtf": _gains(scene),
        "mtf_source": "given" if options.states_blur else source,
        "fit": "unknown" if alignment.fit is None else f"{alignment.fit:.2f}",
        "shift": f"{down:g},{right:g}",
        "drift": f"{alignment.warp.displacement.largest:.2f}" if alignment.warp.displacement else "0",
    }
