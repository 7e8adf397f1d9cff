"""A request to one of the public models: its images, its options and its answer."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import InputError, StrictError, collecting_warnings
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.scene import Scene
from unips.jobs.output.encoding import Encoding
from unips.jobs.tiles.job import TileJob
from unips.options import Options
from unips.serving.python_models.stub import tensor
from unips.serving.requests import Parameters, check_shapes, parse_parameters, uint16_nodata

UINT16 = "_UINT16"  # This ends the names of the tensors that `unips_uint16` passes in place of the FP32 ones.


@dataclass(frozen=True)
class Images:
    """A request to one of the ensembles, once it is checked."""

    parameters: Parameters
    pans: Array
    mss: Array

    @classmethod
    def of(cls, request: Any, headers: Sequence[re.Pattern[str]]) -> Self:
        suffix = "" if tensor(request, "PAN") is not None else UINT16
        pans, mss = tensor(request, f"PAN{suffix}"), tensor(request, f"MS{suffix}")
        if pans is None or mss is None:
            raise InputError("this is an inner model, which needs a PAN and an MS of one type: call the model unips")
        parameters = parse_parameters(request.parameters(), headers)
        check_shapes(pans.shape, mss.shape, pans.itemsize)
        if suffix:
            uint16_nodata(parameters.options)
        return cls(parameters, pans, mss)

    @property
    def options(self) -> Options:
        return self.parameters.options

    def named(self, index: int, message: object) -> str:
        """A message about one image, which says which if there are several."""
        return f"the image at index {index} of the batch: {message}" if len(self.pans) > 1 else str(message)

    @contextmanager
    def working_on(self, index: int) -> Iterator[list[str]]:
        """Give the list of the block's warnings, and name the image in its errors."""
        try:
            with collecting_warnings(self.parameters.strict) as warnings:
                yield warnings
        except (InputError, StrictError) as error:
            raise InputError(self.named(index, error)) from None

    def scene(self, index: int) -> Scene:
        return scene_from_arrays(self.pans[index], self.mss[index], self.options)

    def encode(self, job: TileJob, fused: Array) -> Any:
        """A result in the inputs' type, with its missing pixels marked as theirs are."""
        if self.pans.dtype != np.uint16:
            return job.filled(fused, self.options.fill_value())
        nodata = job.met_fill if self.options.nodata is None else uint16_nodata(self.options)
        return Encoding(np.dtype(np.uint16), nodata)(fused)
