"""Sharpen a pair on a running server with the stock HTTP client, and print the server's warnings about it."""

import argparse
import json
import os
import sys

import numpy as np
import rasterio
import tritonclient.http as triton

parser = argparse.ArgumentParser(description=__doc__, epilog="It sends the token in UNIPS_TOKEN, if that is set.")
parser.add_argument("address", help="the server's HTTP port, such as 127.0.0.1:8000")
parser.add_argument("pan", help="the PAN's file")
parser.add_argument("ms", help="the MS's file")
parser.add_argument("out", help="the .npy file to write")
parser.add_argument("--model", default="unips", help="the served model's name (default: %(default)s)")
args = parser.parse_args()

# The paper's setting is ten steps with bridge posterior sampling (BPS). Leave both out for the model's own default.
parameters = {"steps": 10, "guidance": "1.0", "report": True}
token = os.environ.get("UNIPS_TOKEN")
headers = {"authorization": f"Bearer {token}"} if token else {}
try:
    inputs = []
    for name, path in (("PAN", args.pan), ("MS", args.ms)):
        with rasterio.open(path) as file:
            batch = file.read(out_dtype="float32")[None]
        inputs.append(triton.InferInput(name, batch.shape, "FP32").set_data_from_numpy(batch))
    with triton.InferenceServerClient(args.address, network_timeout=600) as client:
        answer = client.infer(args.model, inputs, parameters=parameters, headers=headers)
    np.save(args.out, answer.as_numpy("FUSED")[0])
except (OSError, triton.InferenceServerException) as error:
    sys.exit(f"{parser.prog}: error: {error}")
for warning in json.loads(answer.as_numpy("REPORT")[0, 0])["warnings"]:
    print(f"{parser.prog}: warning: {warning}", file=sys.stderr)
