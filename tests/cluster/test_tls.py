"""TLS, by Dask's own configuration."""

import json
import shutil
import subprocess

import dask
import pytest

from gadgets.cluster import cluster_at
from nfsense_core import InputError
from tests.cluster.support import dask_cluster, results_on
from tests.support import difference, settings_of


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_cluster_under_tls_serves_only_those_with_its_certificate(series, tmp_path):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=nfsense"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    roles = {role: {"key": key, "cert": certificate} for role in ("scheduler", "worker", "client")}
    config = {"distributed": {"comm": {"require-encryption": True, "tls": {"ca-file": certificate, **roles}}}}
    (tmp_path / "distributed.yaml").write_text(json.dumps(config))
    before = dask.config.get("distributed.comm.tls").copy()
    with (
        dask.config.set({"distributed.comm.tls": before | config["distributed"]["comm"]["tls"]}),
        dask_cluster("tls", DASK_CONFIG=str(tmp_path)) as cluster,
    ):
        cluster.add_workers(1)
        assert cluster.address.startswith("tls://")
        assert difference(list(results_on(cluster.address, series)), series.local) < 1e-5
        with dask.config.set({"distributed.comm.tls": before}), pytest.raises(InputError, match="TLS configuration"):
            cluster_at(cluster.address).require(settings_of())
