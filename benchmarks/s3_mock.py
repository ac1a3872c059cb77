"""An S3 server on loopback, in a process of its own, that counts requests and can delay them."""

import contextlib
import logging
import multiprocessing
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import fsspec

BUCKET = "s3://bucket"


@dataclass
class Mock:
    options: dict[str, Any]
    delay: Any  # seconds added to each request
    counts: Any

    def take_counts(self) -> tuple[int, int, int, int]:
        """Requests, copies, bytes up and bytes down since the last call."""
        with self.counts.get_lock():
            found, self.counts[:] = tuple(self.counts), [0] * 4
        return found


def _serve(ports: Any, delay: Any, counts: Any) -> None:
    os.environ["MOTO_S3_DEFAULT_KEY_BUFFER_SIZE"] = str(2**30)  # objects stay in memory
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3 = create_backend_app("s3")

    def counted(request: dict[str, Any], respond: Any) -> list[bytes]:
        time.sleep(delay.value)
        body = b"".join(s3(request, respond))
        sent = request.get("HTTP_X_AMZ_DECODED_CONTENT_LENGTH") or request.get("CONTENT_LENGTH")
        more = 1, "HTTP_X_AMZ_COPY_SOURCE" in request, int(sent or 0), len(body)
        with counts.get_lock():
            counts[:] = [total + step for total, step in zip(counts, more, strict=True)]
        return [body]

    server = make_server("127.0.0.1", 0, counted, threaded=True)
    ports.put(server.server_port)
    server.serve_forever()


@contextlib.contextmanager
def s3_mock() -> Iterator[Mock]:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    context = multiprocessing.get_context("spawn")
    ports, delay, counts = context.Queue(), context.Value("d"), context.Array("q", 4)
    server = context.Process(target=_serve, args=(ports, delay, counts), daemon=True)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{ports.get(timeout=120)}"
        options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
        options["client_kwargs"] = {"region_name": "eu-west-1"}
        fsspec.filesystem("s3", **options).mkdir(BUCKET)
        yield Mock(options, delay, counts)
    finally:
        server.kill()
        server.join()
