"""Starting the real `tritonserver` on loopback, and asking it things."""

import re
import subprocess
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace

import tritonclient.grpc as grpc
from tritonclient.utils import np_to_triton_dtype

from benchmarks.serving import free_ports
from tests.support import unips_command
from unips.serving.supervisor.processes import living

HUNG_SECONDS = 300  # This only keeps a broken test from waiting for ever.


@contextmanager
def running(*flags, **options):
    """`unips serve`, once it is ready."""
    ports = free_ports()
    command = unips_command("serve", *(f"--{name}-port={port}" for name, port in ports.items()), *flags)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            lines = [process.stdout.readline() for _ in range(7)]
            assert "ready" in lines[0], process.stderr.read()
            triton = int(subprocess.check_output(["pgrep", "-P", str(process.pid)]))
            members = living(triton)
            maps = "".join(Path(f"/proc/{member}/maps").read_text() for member in members)
            regions = set(re.findall(r"/dev/shm/\S+", maps))
            assert regions
            yield SimpleNamespace(
                process=process,
                host="127.0.0.1",
                ports=ports,
                snippet="".join(lines[2:]),
                triton=triton,
                members=members,
                leftovers=lambda: living(triton) or [region for region in regions if Path(region).exists()],
                url=f"127.0.0.1:{ports['grpc']}",
            )
        finally:
            process.terminate()


def infer(server, pan, ms, model="unips", **parameters):
    """One pair's result, by gRPC."""
    inputs = [
        grpc.InferInput(name, (1, *image.shape), np_to_triton_dtype(image.dtype)).set_data_from_numpy(image[None])
        for name, image in (("PAN", pan), ("MS", ms))
    ]
    with grpc.InferenceServerClient(f"127.0.0.1:{server.ports['grpc']}") as client:
        return client.infer(model, inputs, parameters=parameters, client_timeout=HUNG_SECONDS).as_numpy("FUSED")[0]


def metric(server, name, **labels):
    """The sum of a metric's series whose labels start with these values."""
    with closing(HTTPConnection("127.0.0.1", server.ports["metrics"])) as connection:
        connection.request("GET", "/metrics")
        series = re.findall(rf"(?m)^{name}{{(.*)}} (.*)", connection.getresponse().read().decode())
    values = [float(value) for text, value in series if all(f'{k}="{v}' in text for k, v in labels.items())]
    assert values, name
    return sum(values)


def wait_until(condition):
    deadline = time.monotonic() + HUNG_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
