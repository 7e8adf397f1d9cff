"""An image's size and its place on the ground."""

from dataclasses import dataclass, field, replace

from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.io import DatasetReader
from rasterio.rpc import RPC

from unips.arrays import Span

# What a user is told of a result that is placed in each of these ways.
NOT_ON_A_MAP = {
    "rpcs": "not yet on a map, but in sensor geometry with RPCs: rectify it with gdalwarp -rpc and an elevation model",
    "gcps": "not yet on a map, but in sensor geometry with GCPs: rectify it with gdalwarp -tps",
}


@dataclass(frozen=True)
class Frame:
    """An image's size and georeferencing."""

    height: int
    width: int
    transform: Affine | None = None
    crs: CRS | None = None  # of the transform
    rpcs: RPC | None = None
    gcps: list[GroundControlPoint] = field(default_factory=list)
    gcp_crs: CRS | None = None
    rounded: bool = False  # whether the transform comes from corners that were rounded, as a NITF's are

    @classmethod
    def of(cls, dataset: DatasetReader) -> "Frame":
        transform, (gcps, gcp_crs) = dataset.transform, dataset.gcps
        if transform.is_identity or transform.is_degenerate:
            transform = None
        rounded = "NITF_IGEOLO" in dataset.tags()
        return cls(dataset.height, dataset.width, transform, dataset.crs, dataset.rpcs, gcps, gcp_crs, rounded)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def whole(self) -> Span:
        return slice(0, self.height), slice(0, self.width)

    @property
    def placed_by(self) -> str:
        return "geotransform" if self.transform else "rpcs" if self.rpcs else "gcps" if self.gcps else "nothing"

    def crop(self, rows: slice, columns: slice) -> "Frame":
        """The frame of these pixels, which may reach past the image."""
        top, left, rpcs = rows.start, columns.start, self.rpcs
        if rpcs:
            rpcs = RPC(**rpcs.to_dict() | {"line_off": rpcs.line_off - top, "samp_off": rpcs.samp_off - left})
        gcps = [GroundControlPoint(**p.asdict() | {"row": p.row - top, "col": p.col - left}) for p in self.gcps]
        transform = self.transform and self.transform * Affine.translation(left, top)
        return replace(
            self, height=rows.stop - top, width=columns.stop - left, transform=transform, rpcs=rpcs, gcps=gcps
        )

    def describe(self) -> str:
        """The size and georeferencing in words, for `unips info`."""
        size = f"{self.width}×{self.height} pixels"
        if self.transform:
            place = f"{size} of {abs(self.transform.determinant) ** 0.5:.4g}, in {self.crs or 'no CRS'}"
            return f"{place}, with RPCs" if self.rpcs else place
        if self.rpcs or self.gcps:
            return f"{size} in sensor geometry, with {'RPCs' if self.rpcs else 'GCPs'}"
        return f"{size}, with no georeferencing"
