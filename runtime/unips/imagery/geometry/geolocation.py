"""Between an image's pixels and coordinates on the ground, by its geotransform, its RPCs or its GCPs."""

from dataclasses import dataclass

import numpy as np
from rasterio.crs import CRS
from rasterio.transform import AffineTransformer, GCPTransformer, RPCTransformer

from unips.arrays import Points
from unips.errors import warn
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.placement import reprojected


def degrees() -> CRS:
    """Longitude and latitude on WGS 84. It is no constant, because PROJ's database is chosen for each run."""
    return CRS.from_epsg(4326)


def own_crs(frame: Frame) -> CRS | None:
    """The CRS that the image's georeferencing is in, or None if the image cannot be placed on the Earth."""
    if frame.transform:
        return frame.crs or None
    if frame.rpcs:
        return degrees()
    return frame.gcp_crs or None if len(frame.gcps) >= 3 else None


@dataclass(frozen=True)
class Geolocation:
    """An image's place in `crs`, or in its own coordinates if that is None. Points are [2,N], x or column first."""

    frame: Frame
    crs: CRS | None

    @property
    def _reprojects(self) -> bool:
        return self.crs is not None and self.crs != own_crs(self.frame)

    def _model(self) -> tuple[AffineTransformer | RPCTransformer | GCPTransformer, float]:
        """The image's model, and the height that the ground is taken to have."""
        if self.frame.transform:
            return AffineTransformer(self.frame.transform), 0
        if self.frame.rpcs:
            return RPCTransformer(self.frame.rpcs), self.frame.rpcs.height_off
        return GCPTransformer(self.frame.gcps), 0

    def _own_ground(self, pixels: Points) -> Points:
        model, height = self._model()
        with model:
            return np.array(model.xy(pixels[1], pixels[0], np.full(pixels.shape[1], height), offset="ul"))

    def to_ground(self, pixels: Points) -> Points:
        points = self._own_ground(pixels)
        return reprojected(own_crs(self.frame), self.crs, points) if self._reprojects else points

    def to_pixels(self, points: Points) -> Points:
        if self._reprojects:
            points = reprojected(self.crs, crs := own_crs(self.frame), points)
            if crs and crs.is_geographic:  # PROJ wraps longitudes at 180°, and an image that crosses it does not.
                meridian = self._own_ground(np.array([[self.frame.width / 2], [self.frame.height / 2]]))[0]
                points[0] += 360 * np.round((meridian - points[0]) / 360)
        model, height = self._model()
        with model:
            rows, columns = model.rowcol(*points, np.full(points.shape[1], height), op=np.positive)
        return np.array([columns, rows], float)


def warn_if_approximate(frame: Frame, name: str, what: str) -> None:
    """Warn that RPCs with no elevation model place `what` only roughly."""
    if frame.rpcs and not frame.transform:
        warn(
            f"{name} is not orthorectified, so the {what} was placed as if all the ground were "
            f"{frame.rpcs.height_off:.0f} m high. On higher or lower ground it is off: leave a margin around it"
        )
