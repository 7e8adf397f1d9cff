"""`unips serve`."""

import argparse
from contextlib import suppress
from pathlib import Path

from unips.cli.flags import add_deadline_flag, add_model_flags, deadline_of
from unips.serving.settings import ServerSettings, add_server_flags

SUMMARY = "serve the model over gRPC and HTTP, on NVIDIA's Triton Inference Server"
READY = "unips is ready, with {model}: HTTP {host}:{http}, gRPC {host}:{grpc}, metrics {host}:{metrics}"
HOW_TO_CALL = """\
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
    add_model_flags(parser, several=True)
    parser.add_argument("triton_args", nargs="*", metavar="TRITON_FLAG", help="after --, flags for tritonserver")
    # Intermixed parsing, which the other commands need for their file names, drops the "--".
    parser.parse_intermixed_args = parser.parse_args  # type: ignore[method-assign]


def run(args: argparse.Namespace) -> None:
    settings, deadline = ServerSettings.from_flags(args, args.triton_args), deadline_of(args)
    with suppress(KeyboardInterrupt):  # Ctrl-C, SIGTERM and SIGHUP are how a server is meant to end
        from unips.serving.supervisor.environment import check_platform

        check_platform()
        from unips.inference.backends import Choice
        from unips.inference.bundle import Bundle
        from unips.inference.choosing import choose
        from unips.serving.served_models import open_bundle, parse_models
        from unips.serving.supervisor.launcher import serve_models

        models = parse_models(args.model)

        def load(source: str) -> tuple[Bundle, Choice]:
            bundle = open_bundle(source, args.mapping, len(models) == 1)
            return bundle, choose(bundle, args.backend, args.precision, args.threads)

        with serve_models(models, load, settings, args.log, deadline) as server:
            host = f"[{server.host}]" if ":" in server.host else server.host
            # The example has neither a token nor TLS.
            is_plain = not settings.token and not any(word.startswith("--grpc-use-ssl") for word in args.triton_args)
            text = f"{READY}\n{HOW_TO_CALL}" if is_plain else READY
            print(text.format(model=server.description, host=host, **settings.ports), flush=True)
            server.watch()
