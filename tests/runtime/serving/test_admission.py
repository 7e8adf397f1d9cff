"""The record of the requests in flight."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.runtime.serving.servers import wait_until
from unips.serving import admission
from unips.serving.admission import Admission, Ledger, UnavailableError
from unips.serving.requests import MAX_MESSAGE
from unips.serving.settings import QUEUE_MB
from unips.serving.supervisor.processes import is_sending


@pytest.fixture
def ledger(tmp_path):
    return Ledger.create(tmp_path / "ledger.json", QUEUE_MB)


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
    ledger.admit(request := Admission(QUEUE_MB << 20))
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
    ledger.admit(request := Admission(QUEUE_MB << 20))
    ledger.hand_over(request)
    with ledger.locked() as state:
        assert not state.sizes


def test_with_no_supervisor_each_model_has_its_own_limit():
    prepare, bridge, request = Ledger.of_this_server(), Ledger.of_this_server(), Admission(QUEUE_MB << 20)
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
