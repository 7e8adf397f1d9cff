"""A real `tritonserver` that asks for a token, with its own TLS for gRPC and behind a proxy for HTTPS."""

import os
import select
import shutil
import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest

from tests.runtime.serving.servers import running
from tests.support import make_pair, psnr, write_pair
from unips import Sharpener

TOKEN = "a:secret=="
pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")


class Proxy(socketserver.BaseRequestHandler):
    """Ends TLS, and passes the bytes on."""

    def handle(self):
        with (
            suppress(OSError),
            self.server.context.wrap_socket(self.request, server_side=True) as outer,
            socket.create_connection(self.server.target) as inner,
        ):
            while True:
                for source in select.select([outer, inner], [], [])[0]:
                    if not (data := source.recv(1 << 16)):
                        return
                    (inner if source is outer else outer).sendall(data)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    certificate, key = folder / "cert.pem", folder / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=unips -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = "--grpc-use-ssl=1", f"--grpc-server-cert={certificate}", f"--grpc-server-key={key}"
    flags = "--precision", "fp32", "--threads", 1, "--log", folder / "log", "--", *tls
    with (
        running(*flags, env=os.environ | {"UNIPS_TOKEN": TOKEN}) as started,
        socketserver.ThreadingTCPServer(("127.0.0.1", 0), Proxy) as proxy,
    ):
        proxy.daemon_threads, proxy.target = True, ("127.0.0.1", started.ports["http"])
        proxy.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        proxy.context.load_cert_chain(certificate, key)
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        started.certificate, started.log = certificate, folder / "log"
        started.urls = {"grpcs": f"grpcs://{started.url}", "https": f"https://127.0.0.1:{proxy.server_address[1]}"}
        yield started
        proxy.shutdown()


@pytest.mark.parametrize("scheme", ["grpcs", "https"])
def test_a_client_needs_the_certificate_and_the_token(server, scheme, sharpener, refused, tmp_path, monkeypatch):
    url, pair = server.urls[scheme], make_pair()[:2]
    job = ["sharpen", *write_pair(tmp_path, *pair), tmp_path / "out.tif", "--server"]
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.delenv("UNIPS_TOKEN", raising=False)
    refused([*job, url], "no trusted certificate", "SSL_CERT_FILE")
    monkeypatch.setenv("SSL_CERT_FILE", str(job[1]))
    refused([*job, url], "SSL_CERT_FILE", "no certificate")
    monkeypatch.setenv("SSL_CERT_FILE", str(server.certificate))
    refused([*job, url.replace("127.0.0.1", "localhost")], "no trusted certificate for localhost")
    refused([*job, url.replace("s://", "://")], "with TLS", f"give {url}")
    refused([*job, url], "needs a token: set UNIPS_TOKEN")
    for token, cause in (("wrong", "refused the token"), ("two\nlines", "UNIPS_TOKEN may hold only")):
        monkeypatch.setenv("UNIPS_TOKEN", token)
        refused([*job, url], cause)
    monkeypatch.setenv("UNIPS_TOKEN", TOKEN)
    assert psnr(Sharpener(server=url)(*pair), sharpener(*pair)) > 80


def test_only_health_checks_need_no_token_and_the_log_does_not_hold_it(server):
    statuses = []
    for path in ("/v2/health/ready", "/v2/models/unips/config"):
        with closing(HTTPConnection("127.0.0.1", server.ports["http"])) as connection:
            connection.request("GET", path)
            statuses.append(connection.getresponse().status)
    assert (statuses, TOKEN in server.log.read_text()) == ([200, 403], False)
