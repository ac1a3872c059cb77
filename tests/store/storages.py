"""A local folder and a mock S3 bucket, which show every call made on them to ``on_call``."""

import contextlib
import functools
import io
import os
import shutil
import sys
import uuid
from unittest import mock

from aiobotocore.client import AioBaseClient
from botocore.exceptions import ClientError
from moto.s3.models import S3Backend

from dask_whiten._io import retry
from dask_whiten._io.output import swap

_EVENTS = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.scandir", "os.listdir"}
_watched = []


def _audit(event, arguments):
    if _watched and event in _EVENTS and _watched[0].on_call:
        path = str(arguments[0])
        # rmtree names what it removes relative to a descriptor.
        if path.startswith(_watched[0].url) or (event[:4] == "os.r" and "/" not in path):
            _watched[0].on_call(event)


@functools.cache
def _start_watching():
    """A hook cannot be removed, and slows every later test."""
    sys.addaudithook(_audit)


class Disk:
    options, on_call = None, None

    def __init__(self, folder, monkeypatch, exchanges):
        _start_watching()
        self.url, self.swaps_in_one_step = str(folder), exchanges
        monkeypatch.setattr(sys.modules[__name__], "_watched", [self])
        if not exchanges:
            monkeypatch.setattr(swap, "_exchange", lambda *_: False)

    def files(self):
        found = {}
        for folder, _, names in os.walk(self.url):
            for name in names:
                path = f"{folder}/{name}"
                with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
                    found[path[len(self.url) + 1 :]] = file.read()
        return found

    def restore(self, files):
        shutil.rmtree(self.url, ignore_errors=True)  # Zarr's last writes outlive a failure
        for name, data in files.items():
            os.makedirs(os.path.dirname(path := f"{self.url}/{name}"), exist_ok=True)
            with open(path, "wb") as file:
                file.write(data)


class Bucket:
    """s3fs's requests go straight to moto's backend, without the cost of signing and HTTP."""

    on_call, swaps_in_one_step = None, False

    def __init__(self, monkeypatch):
        self.name, self.backend = uuid.uuid4().hex, S3Backend("global", "123456789012")
        self.url, self.bucket = f"s3://{self.name}", self.backend.create_bucket(self.name, "eu")
        self.requests, self.uploaded, self.downloaded = [], 0, 0
        self.options = {
            "key": "dummy-key",
            "secret": "dummy-secret",
            "endpoint_url": "http://127.0.0.1:1",
        }
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setattr(retry, "_WAITS", (0,) * 5)

        async def request(client, operation, arguments):
            assert arguments["Bucket"] == self.name, "that bucket may be a stranger's"
            self.requests.append((operation, arguments.get("Key", arguments.get("Prefix"))))
            if self.on_call:
                self.on_call(operation)
            return getattr(self, f"_{operation}")(**arguments)

        monkeypatch.setattr(AioBaseClient, "_make_api_call", request)

    def files(self):
        return {name: self._read(name) for name in list(self.bucket.keys)}

    def restore(self, files):
        now = self.files()
        for name in now.keys() - files.keys():
            self._DeleteObject(name)
        for name, data in files.items() - now.items():
            self._PutObject(name, data)

    def put(self, name, data):
        self._PutObject(name, data)

    def copy(self, source, destination):
        self.put(destination, self._read(source))

    def forget(self):
        """Start counting afresh."""
        self.requests, self.uploaded, self.downloaded = [], 0, 0

    def _read(self, name):
        if (key := self.backend.get_object(self.name, name)) is None:
            raise ClientError({"Error": {"Code": "NoSuchKey"}}, "GetObject")
        return key.value

    def _HeadObject(self, Key, **_):
        return {"ContentLength": len(self._read(Key))}

    def _GetObject(self, Key, Range="bytes=0-", **_):
        first, last = Range.removeprefix("bytes=").split("-")
        data = self._read(Key)[int(first) : int(last) + 1 if last else None]
        self.downloaded += len(data)
        return {"Body": _Body(data)}

    def _PutObject(self, Key, Body, IfNoneMatch=None, **_):
        self.uploaded += len(Body)
        if IfNoneMatch and Key in self.bucket.keys:
            raise ClientError({"Error": {"Code": "PreconditionFailed"}}, "PutObject")
        self.backend.put_object(self.name, Key, Body, disable_notification=True)

    def _HeadBucket(self, **_):
        return {}

    def _CopyObject(self, Key, CopySource, **_):
        self.copy(CopySource["Key"], Key)

    def _DeleteObject(self, Key, **_):
        self.backend.delete_object(self.name, Key)

    def _DeleteObjects(self, Delete, **_):
        for item in Delete["Objects"]:
            self._DeleteObject(item["Key"])
        return {}

    def _ListObjectsV2(self, Prefix, Delimiter, **_):
        keys, folders, *_ = self.backend.list_objects(self.bucket, Prefix, Delimiter, None, None)
        return {
            "Contents": [{"Key": key.name, "Size": key.size} for key in keys],
            "CommonPrefixes": [{"Prefix": folder} for folder in folders],
        }


@contextlib.contextmanager
def s3_server():
    """A moto server on loopback, for other processes too. Gives the storage options."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    region = {"region_name": "eu-west-1"}
    try:
        with mock.patch.dict(os.environ, AWS_EC2_METADATA_DISABLED="true"):
            yield {
                "key": "test",
                "secret": "test",
                "endpoint_url": endpoint,
                "client_kwargs": region,
            }
    finally:
        server.stop()


class _Body(io.BytesIO):
    async def read(self):
        return self.getvalue()
