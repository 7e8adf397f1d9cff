"""`unips_prepare`, the first step of the ensembles."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from unips.fusion.statistics.first_pass import gather_statistics
from unips.serving import wire
from unips.serving.admission import Admission
from unips.serving.python_models.images import Images
from unips.serving.python_models.stub import Outputs, QueuedModel, Work


class Prepare(QueuedModel):
    """Checks and admits a request, and takes each image's statistics, alignment and mosaic."""

    is_last = False

    def plan(self, request: Any) -> Work:
        images = Images.of(request)
        admission = Admission(images.size)
        return Work(admission, partial(self._measure, images, admission))

    def _measure(self, images: Images, admission: Admission) -> Outputs:
        all_statistics = []
        with self.scheduler.turn(images.pans.size + images.mss.size, admission.began) as before_step:
            for index in range(len(images.pans)):
                before_step()
                all_statistics.append(gather_statistics(images.scene(index), images.options, info=self.bundle.info))
        messages = [[wire.pack_statistics(statistics, asdict(admission))] for statistics in all_statistics]
        return {
            "SURVEY": np.array(messages, object),
            "MOSAIC": np.stack([statistics.mosaics[0] for statistics in all_statistics]),
        }
