#!/usr/bin/env python3
"""gdal_peer.py PAN MS OUT [NAME=VALUE ...]: what gdal_pansharpen does, on all cores, with the GDAL inside rasterio."""

import sys
from xml.sax.saxutils import escape

import rasterio
import rasterio.shutil


def sharpen(pan: str, ms: str, out: str, *options: str) -> None:
    def source(path: str, band: int) -> str:
        return f"<SourceFilename>{escape(path)}</SourceFilename><SourceBand>{band}</SourceBand>"

    with rasterio.open(ms) as file:
        bands = "".join(f'<SpectralBand dstBand="{n}">{source(ms, n)}</SpectralBand>' for n in file.indexes)
    recipe = f"<NumThreads>ALL_CPUS</NumThreads><PanchroBand>{source(pan, 1)}</PanchroBand>{bands}"
    vrt = f'<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions>{recipe}</PansharpeningOptions>'
    with rasterio.open(f"{vrt}</VRTDataset>") as fused:
        rasterio.shutil.copy(fused, out, "GTiff", **dict(option.split("=") for option in options))


if __name__ == "__main__":
    sharpen(*sys.argv[1:])
