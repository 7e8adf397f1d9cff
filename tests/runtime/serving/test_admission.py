"""The record of the requests in flight."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.runtime.serving.servers import wait_until
from unips.errors import InputError
from unips.inference.model_source import load_bundle
from unips.serving import admission
from unips.serving.admission import ALWAYS_FITS, OVERHEAD_BYTES, Admission, Ledger, UnavailableError
from unips.serving.memory import request_bytes
from unips.serving.requests import MAX_MESSAGE
from unips.serving.settings import QUEUE_MB
from unips.serving.supervisor.processes import is_sending

LIMIT_MB = 1024


@pytest.fixture
def ledger(tmp_path):
    return Ledger.create(tmp_path / "ledger.json", LIMIT_MB)


def filling(megabytes):
    """A request that fills a ledger of this size."""
    return Admission((megabytes << 20) - OVERHEAD_BYTES)


def test_a_request_that_passes_the_limit_waits_for_room_and_shuts_others_out(ledger):
    small, large = filling(100), filling(LIMIT_MB - 99)
    for request in (small, large):
        ledger.admit(request)
    with pytest.raises(UnavailableError, match="full"):
        ledger.admit(Admission(0))
    assert (ledger.has_room(small), ledger.has_room(large)) == (True, False)
    ledger.release(small)
    ledger.admit(later := filling(100))
    assert (ledger.has_room(large), ledger.has_room(later)) == (True, False)


def test_a_request_that_can_never_fit_is_refused_for_good_unless_it_is_small(ledger, tmp_path):
    with pytest.raises(InputError, match=r"needs about 1025 MB .* --queue-mb is 1024"):
        ledger.admit(filling(LIMIT_MB + 1))
    tight, request = Ledger.create(tmp_path / "tight.json", 1), filling(ALWAYS_FITS >> 20)
    tight.admit(request)
    assert tight.has_room(request)


@pytest.mark.parametrize(("bands", "coarse", "itemsize"), [(8, 1024, 4), (8, 2048, 4), (16, 1024, 2)])
def test_the_largest_usual_requests_fit_the_default(bands, coarse, itemsize):
    shapes = (1, 1, 4096, 4096), (1, bands, coarse, coarse)
    assert request_bytes(*shapes, itemsize, False, load_bundle().info, 4) + OVERHEAD_BYTES <= QUEUE_MB << 20


@pytest.mark.parametrize(("size", "admitted"), [(MAX_MESSAGE, 2), (0, 512)])
def test_a_flood_is_admitted_only_up_to_the_limit(ledger, size, admitted):
    def send(_):
        with suppress(UnavailableError):
            ledger.admit(Admission(size))
            return 1
        return 0

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(send, range(600))) == admitted


def test_a_request_between_two_models_is_counted_and_never_refused(ledger):
    ledger.admit(request := filling(LIMIT_MB))
    ledger.hand_over(request)
    with pytest.raises(UnavailableError, match="full"):
        ledger.admit(Admission(0))
    with ledger.locked() as state:
        state.draining = True
    ledger.take_over(request)
    ledger.release(request)
    with ledger.locked() as state:
        assert not state.sizes
    with pytest.raises(UnavailableError, match="shutting down"):
        ledger.admit(Admission(0))


def test_a_request_that_is_lost_between_two_models_expires(ledger, monkeypatch):
    monkeypatch.setattr(admission, "HANDOVER_SECONDS", -1)
    ledger.admit(request := filling(LIMIT_MB))
    ledger.hand_over(request)
    with ledger.locked() as state:
        assert not state.sizes


def test_with_no_supervisor_each_model_has_its_own_limit():
    prepare, bridge, request = Ledger.of_this_server(), Ledger.of_this_server(), filling(QUEUE_MB)
    prepare.admit(request)
    prepare.hand_over(request)
    bridge.take_over(request)
    prepare.admit(second := Admission(0))
    with pytest.raises(UnavailableError, match="full"):
        bridge.take_over(second)


def test_an_answer_is_in_flight_until_its_client_has_it():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
        listener.accept()[0] as server,
    ):
        ports, sent = [listener.getsockname()[1]], 0
        assert not is_sending(ports)
        server.setblocking(False)
        with suppress(BlockingIOError):
            while True:
                sent += server.send(bytes(1 << 20))
        assert is_sending(ports)
        while sent:
            sent -= len(client.recv(1 << 20))
        wait_until(lambda: not is_sending(ports))
