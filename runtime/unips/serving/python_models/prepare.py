"""`unips_prepare`, the first step of the ensembles."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.fusion.statistics.findings import report_findings, report_peaks
from unips.fusion.statistics.first_pass import as_measured, gather_statistics
from unips.fusion.statistics.mosaic import MOSAIC
from unips.inference.no_network import NO_MODEL
from unips.inference.sampler import Sampler
from unips.serving import wire
from unips.serving.admission import Admission
from unips.serving.memory import request_bytes
from unips.serving.python_models.bls import Bls
from unips.serving.python_models.images import Images
from unips.serving.python_models.queued import QueuedModel, Work
from unips.serving.python_models.stub import Outputs

USUAL_TILES = 3  # A config that does not say how many tiles the bridge fuses at once is taken to have so many.
_BLANK = np.zeros((2, MOSAIC, MOSAIC), np.float32)  # An ensemble cannot skip a step, so MiT always gets a mosaic.


class Prepare(QueuedModel):
    """Checks and admits a request, and takes each image's statistics, alignment and mosaic."""

    is_last = False

    def load(self) -> None:
        self.mit = Sampler(self.bundle.info, Bls(self.bundle, False, self.stem))

    def plan(self, request: Any) -> Work:
        images, tiles = Images.of(request, self.headers), int(self.settings.get("lanes", USUAL_TILES))
        info, guided = NO_MODEL if images.options.fast else self.bundle.info, bool(images.options.guidance)
        size = request_bytes(images.pans.shape, images.mss.shape, images.pans.itemsize, guided, info, tiles)
        admission = Admission.to(self.stem, size)
        return Work(admission, partial(self._measure, images, admission))

    def _first_pass(self, images: Images, index: int, shape: tuple[int, ...] | None) -> tuple[wire.Measured, Array]:
        """What was measured of one image, and its mosaic for the ensemble, which must have this `shape` if it is given.

        The ensemble maps one mosaic of each image. Any other is mapped now, since a cube's would fill the memory.
        """
        options, info = images.options, NO_MODEL if images.options.fast else self.bundle.info
        with images.working_on(index) as warnings:
            scene = images.scene(index)
            statistics = gather_statistics(scene, options, info=info)
            report_findings(as_measured(scene, statistics.alignment, options), statistics, options, info)
            report_peaks([statistics.peak] if statistics.peak else [])
        mosaics = statistics.mosaics
        is_sent = bool(mosaics) and shape in (None, mosaics[0].shape)
        mappings = [self.mit.mapping(mosaic[None]) for mosaic in mosaics[is_sent:]]
        measured = wire.Measured(replace(statistics, mosaics=[]), mappings, warnings)
        return measured, mosaics[0] if is_sent else np.zeros(shape, np.float32) if shape else _BLANK

    def _measure(self, images: Images, admission: Admission) -> Outputs:
        all_measured, mosaics = [], list[Array]()
        with self.turn(images.pans.size + images.mss.size, admission) as before_step:
            for index in range(len(images.pans)):
                before_step()
                measured, mosaic = self._first_pass(images, index, mosaics[0].shape if mosaics else None)
                all_measured.append(measured)
                mosaics.append(mosaic)
        admission.spend_rest(self.role)
        messages = [[wire.pack_measured(measured, asdict(admission))] for measured in all_measured]
        return {"SURVEY": np.array(messages, object), "MOSAIC": np.stack(mosaics)}
