"""The workers of ``--workers`` take orders only from the command that started them."""

import os

import psutil
import pytest
from distributed import Security

from dask_whiten.cli._cluster import local_cluster
from tests.certificates import check_strangers_are_refused, identity_at


def ports_of(processes):
    sockets = (each for process in processes for each in process.net_connections("tcp"))
    return {each.laddr.port for each in sockets if each.status == "LISTEN"}


@pytest.mark.slow
def test_a_client_without_the_certificates_is_turned_away():
    before = ports_of([psutil.Process()])
    with local_cluster(1) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        ports = ports_of([psutil.Process(), *workers]) - before
        assert identity_at(client.scheduler.address, client.security) == "Scheduler"
        assert int(client.scheduler.address.rpartition(":")[2]) in ports and len(ports) >= 3
        check_strangers_are_refused(ports)

        # The scheduler's certificate is no secret, and trusting it must not be enough.
        own = Security.temporary()
        trusting = Security(
            tls_ca_file=client.security.tls_ca_file,
            tls_client_cert=own.tls_client_cert,
            tls_client_key=own.tls_client_key,
        )
        with pytest.raises((OSError, TimeoutError)):
            identity_at(client.scheduler.address, trusting)
        assert client.submit(int, "7").result() == 7
