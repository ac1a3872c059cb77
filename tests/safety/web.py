"""A web server on loopback that serves a folder, and only to those who know the secret."""

import base64
import contextlib
import http.server
import math
import re
import threading
from urllib.parse import parse_qs, urlsplit

SECRET = "not-a-real-secret-7Qx"
LOGIN = base64.b64encode(f"reader:{SECRET}".encode()).decode()


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def is_allowed(self):
        signature = parse_qs(urlsplit(self.path).query).get("sig")
        given = self.headers.get("Authorization")
        return signature == [SECRET] or given in (f"Basic {LOGIN}", f"Bearer {SECRET}")

    def do_GET(self):
        path = self.server.folder / urlsplit(self.path).path.lstrip("/")
        self.server.asked.append(self.path)
        self.server.n_gets_left -= self.command == "GET"
        if not self.is_allowed() or (self.server.n_gets_left < 0 and self.command == "GET"):
            return self.send_error(403)
        if path.is_dir():
            data = b"<html></html>"
        elif path.is_file():
            data = path.read_bytes()
        else:
            return self.send_error(404)
        size, asked = len(data), re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        self.send_response(206 if asked else 200)
        if asked:
            start = int(asked[1])
            data = data[start : int(asked[2] or size) + 1]
            self.send_header("Content-Range", f"bytes {start}-{start + len(data) - 1}/{size}")
        if self.server.has_tags:
            self.send_header("ETag", f'"{path.stat().st_mtime_ns}"')
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(data)

    do_HEAD = do_GET


@contextlib.contextmanager
def web_server(folder):
    """Give the server, which has its ``host``, what it was ``asked``, and two settings."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.folder, server.asked, server.n_gets_left = folder, [], math.inf
        server.has_tags = False
        server.host = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
