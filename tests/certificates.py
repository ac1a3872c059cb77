"""TLS for the clusters that tests start, and knocking at their doors without it."""

import asyncio
import http.client

import pytest
from distributed import Security
from distributed.comm import connect

_DASKS_PAGES = ("/health", "/metrics", "/info/main/logs.html", "/json/identity.json")


def tls_environment(security, folder):
    """Return the variables of deploy/README.md, for a certificate that is saved in ``folder``."""
    cert, key, comm = folder / "cert.pem", folder / "key.pem", "DASK_DISTRIBUTED__COMM__"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    env = {f"{comm}REQUIRE_ENCRYPTION": "True", f"{comm}TLS__CA_FILE": str(cert)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        env |= {f"{comm}TLS__{role}__CERT": str(cert), f"{comm}TLS__{role}__KEY": str(key)}
    return env


def identity_at(address, security):
    """Ask a scheduler, a worker or a nanny what it is."""

    async def ask():
        comm = await connect(address, timeout=1, **security.get_connection_args("client"))
        try:
            await comm.write({"op": "identity"})
            return (await comm.read())["type"]
        finally:
            comm.abort()

    return asyncio.run(asyncio.wait_for(ask(), 3))


def check_strangers_are_refused(ports):
    """No port on loopback answers plain Dask, a certificate of another cluster, or Dask's pages."""
    stranger = Security.temporary()
    for port in ports:
        for scheme, security in (("tcp", Security()), ("tls", stranger)):
            with pytest.raises((OSError, TimeoutError)):
                identity_at(f"{scheme}://127.0.0.1:{port}", security)
        for page in _DASKS_PAGES:
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=3)
            try:
                connection.request("GET", page)
                assert connection.getresponse().status == 404
            except (OSError, http.client.HTTPException):
                pass  # this port speaks TLS
            finally:
                connection.close()
