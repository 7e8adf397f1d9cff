"""`unips serve`."""

import argparse
from contextlib import suppress
from pathlib import Path

from unips.cli.flags import add_deadline_flag, add_model_flags, deadline_of
from unips.serving.settings import ServerSettings, add_server_flags

SUMMARY = "serve the model over gRPC and HTTP, on NVIDIA's Triton Inference Server"
READY = """\
unips is ready, with {model} on {backend} {precision}: HTTP {host}:{http}, gRPC {host}:{grpc}, metrics {host}:{metrics}
Call it with `unips sharpen --server {host}:{grpc} PAN MS OUT`, or from Python:

import numpy as np, tritonclient.grpc as triton
images = dict(PAN=np.random.rand(1, 1, 128, 128), MS=np.random.rand(1, 4, 32, 32))
inputs = [triton.InferInput(k, v.shape, "FP32").set_data_from_numpy(v.astype("float32")) for k, v in images.items()]
print(triton.InferenceServerClient("{host}:{grpc}").infer("unips", inputs).as_numpy("FUSED").shape)
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_server_flags(parser, host="127.0.0.1")
    parser.add_argument("--log", type=Path, metavar="FILE", help="keep Triton's own log here")
    add_deadline_flag(parser)
    add_model_flags(parser)
    parser.add_argument("triton_args", nargs="*", metavar="TRITON_FLAG", help="after --, flags for tritonserver")
    # Intermixed parsing, which the other commands need for their file names, drops the "--".
    parser.parse_intermixed_args = parser.parse_args  # type: ignore[method-assign]


def run(args: argparse.Namespace) -> None:
    settings, deadline = ServerSettings.from_flags(args, args.triton_args), deadline_of(args)
    with suppress(KeyboardInterrupt):  # Ctrl-C, SIGTERM and SIGHUP are how a server is meant to end
        from unips.serving.supervisor.environment import check_platform

        check_platform()
        from unips.inference.choosing import choose
        from unips.inference.model_source import load_bundle
        from unips.serving.supervisor.launcher import serve

        bundle = load_bundle(args.model, args.mapping)
        choice = choose(bundle, args.backend, args.precision, args.threads)
        with serve(bundle, choice, settings, args.log, deadline) as server:
            host = f"[{server.host}]" if ":" in server.host else server.host
            print(READY.format(model=bundle.info.name, host=host, **vars(choice), **settings.ports), flush=True)
            server.watch()
