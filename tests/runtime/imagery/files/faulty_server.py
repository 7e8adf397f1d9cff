"""A web server on 127.0.0.1 that misbehaves on request. It is a process of its own, since GDAL can hold Python's lock.

It serves its working folder, and logs each request to `requests.log`. If `fault.json` exists, it has a `kind`: a
status, "reset", "cut" or "stall". That meets the next `count` requests for `file` that start at byte `after` or later.
`/headers` gives a request's own headers, `/redirect?LINK` leads to LINK, and `retry-after` holds that header.
"""

import json
import re
import socket
import struct
import threading
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

FAULT, LOG, WAIT = Path("fault.json"), Path("requests.log"), Path("retry-after")
lock = threading.Lock()


def take_fault(file, start):
    with lock:
        fault = json.loads(FAULT.read_text()) if FAULT.exists() else None
        if not fault or fault["file"] != file.name or start < fault["after"] or not fault["count"]:
            return None
        FAULT.write_text(json.dumps(fault | {"count": fault["count"] - 1}))
        return fault["kind"]


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", headers=(), sent=None):
        with lock, LOG.open("a") as log:
            print(urlsplit(self.path).path, status, len(body) * (self.command == "GET"), file=log)
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[:sent])

    def do_GET(self):
        file = Path(urlsplit(self.path).path.lstrip("/"))
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start = int(wanted[1]) if wanted else 0
        fault = take_fault(file, start)
        if file.name == "headers":
            self.answer(200, json.dumps(dict(self.headers)).encode())
        elif file.name == "redirect":
            self.answer(302, headers={"Location": urlsplit(self.path).query})
        elif fault == "stall":
            self.rfile.read(1)  # This returns when the client hangs up.
        elif fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            socket.close(self.connection.detach())
        elif isinstance(fault, int) or not file.is_file():
            self.answer(fault or 404, headers={"Retry-After": WAIT.read_text()} if WAIT.exists() else {})
        else:
            data = file.read_bytes()
            part, headers = data[start : int(wanted[2]) + 1] if wanted else data, {"ETag": f'"{zlib.crc32(data)}"'}
            if wanted:
                headers["Content-Range"] = f"bytes {start}-{start + len(part) - 1}/{len(data)}"
            self.answer(206 if wanted else 200, part, headers, len(part) // 2 if fault == "cut" else None)

    do_HEAD = do_GET


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
