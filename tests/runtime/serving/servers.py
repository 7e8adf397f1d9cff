"""Starting the real `tritonserver` on loopback, and asking it things."""

import json
import os
import re
import signal
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace

import tritonclient.grpc as grpc
from tritonclient.utils import np_to_triton_dtype

from benchmarks.serving import free_ports
from tests.support import unips_command
from unips.serving.admission import LEDGER_VARIABLE, Ledger
from unips.serving.supervisor.processes import living

HUNG_SECONDS = 300  # This only keeps a broken test from waiting for ever.


@contextmanager
def running(*flags, **options):
    """`unips serve`, once it is ready."""
    ports = free_ports()
    command = unips_command("serve", *(f"--{name}-port={port}" for name, port in ports.items()), *flags)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        triton = None
        try:
            assert "ready" in process.stdout.readline(), process.stderr.read()
            triton = int(subprocess.check_output(["pgrep", "-P", str(process.pid)]))
            members = living(triton)
            maps = "".join(Path(f"/proc/{member}/maps").read_text() for member in members)
            regions = set(re.findall(r"/dev/shm/\S+", maps))
            assert regions
            variables = Path(f"/proc/{triton}/environ").read_text(errors="replace")
            yield SimpleNamespace(
                process=process,
                host="127.0.0.1",
                ports=ports,
                ledger=Ledger(Path(re.search(f"{LEDGER_VARIABLE}=([^\0]*)", variables)[1])),
                triton=triton,
                members=members,
                leftovers=lambda: living(triton) or [region for region in regions if Path(region).exists()],
                url=f"127.0.0.1:{ports['grpc']}",
            )
        finally:
            if triton and process.poll() is None:  # A drain takes seconds, so only the tests of it wait for one.
                with suppress(ProcessLookupError):
                    os.kill(triton, signal.SIGKILL)
            else:
                process.terminate()


def in_flight(server):
    """How many requests the server has admitted, and not yet ended."""
    with server.ledger.locked() as state:
        return len(state.sizes)


def answer(server, pans, mss, model="unips", keywords=None, **parameters):
    """A batch's whole answer, by gRPC. The `keywords` are for the client's `infer`."""
    inputs = [
        grpc.InferInput(name, images.shape, np_to_triton_dtype(images.dtype)).set_data_from_numpy(images)
        for name, images in (("PAN", pans), ("MS", mss))
    ]
    with grpc.InferenceServerClient(f"127.0.0.1:{server.ports['grpc']}") as client:
        return client.infer(model, inputs, parameters=parameters, client_timeout=HUNG_SECONDS, **keywords or {})


def reports(answered):
    return [json.loads(text) for text in answered.as_numpy("REPORT")[:, 0]]


def infer(server, pan, ms, model="unips", **parameters):
    """One pair's result."""
    return answer(server, pan[None], ms[None], model, **parameters).as_numpy("FUSED")[0]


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
