"""Sharpen a pair on a running server with the stock HTTP client.

python examples/http_client.py 127.0.0.1:8000 pan.tif ms.tif fused.npy
"""

import sys

import numpy as np
import rasterio
import tritonclient.http as triton

address, pan, ms, out = sys.argv[1:]
inputs = []
for name, path in (("PAN", pan), ("MS", ms)):
    with rasterio.open(path) as file:
        batch = file.read(out_dtype="float32")[None]
    inputs.append(triton.InferInput(name, batch.shape, "FP32").set_data_from_numpy(batch))

# The paper's setting: ten steps with bridge posterior sampling (BPS). Leave it out for the model's own default.
parameters = {"steps": 10, "guidance": "1.0"}
with triton.InferenceServerClient(address, network_timeout=600) as client:
    fused = client.infer("unips", inputs, parameters=parameters).as_numpy("FUSED")
np.save(out, fused[0])
