"""A request to one of the public models: its images, its options and its answer."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.scene import Scene
from unips.jobs.output.encoding import Encoding
from unips.jobs.tiles.job import TileJob
from unips.options import Options
from unips.serving.python_models.stub import tensor
from unips.serving.requests import check_shapes, parse_parameters, uint16_nodata

UINT16 = "_UINT16"  # This ends the names of the tensors that `unips_uint16` passes in place of the FP32 ones.


@dataclass(frozen=True)
class Images:
    """A request to one of the ensembles, once it is checked."""

    options: Options
    pans: Array
    mss: Array

    @classmethod
    def of(cls, request: Any) -> Self:
        suffix = "" if tensor(request, "PAN") is not None else UINT16
        pans, mss = tensor(request, f"PAN{suffix}"), tensor(request, f"MS{suffix}")
        if pans is None or mss is None:
            raise InputError("this is an inner model, which needs a PAN and an MS of one type: call the model unips")
        options = parse_parameters(request.parameters())
        check_shapes(pans.shape, mss.shape, pans.itemsize)
        if suffix:
            uint16_nodata(options)
        return cls(options, pans, mss)

    @property
    def answer_shape(self) -> tuple[int, ...]:
        return *self.mss.shape[:2], *self.pans.shape[2:]

    @property
    def size(self) -> int:
        """The bytes of the inputs and of the answer, which is FP32 until it is sent."""
        return self.pans.nbytes + self.mss.nbytes + 4 * math.prod(self.answer_shape)

    def scene(self, index: int) -> Scene:
        return scene_from_arrays(self.pans[index], self.mss[index], self.options)

    def encode(self, job: TileJob, fused: Array) -> Any:
        """A result in the inputs' type, with its missing pixels marked as theirs are."""
        if self.pans.dtype != np.uint16:
            return job.filled(fused, self.options.fill_value())
        nodata = job.met_fill if self.options.nodata is None else uint16_nodata(self.options)
        return Encoding(np.dtype(np.uint16), nodata)(fused)
