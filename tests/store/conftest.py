import os
import socket
import subprocess
import sys
import time
import uuid

import pytest

from mbws_bluesky.store import StoreWriter

API_KEY = "0123456789abcdef0123456789abcdef"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def tiled_server(tmp_path_factory):
    """A real `tiled serve` on loopback: its URL and its folder."""
    folder, port = tmp_path_factory.mktemp("tiled"), free_port()
    command = [sys.executable, "-m", "tiled", "serve", "catalog", str(folder / "catalog.db")]
    command += ["--init", "-w", str(folder / "data"), "--host", "127.0.0.1", "--port", str(port)]
    env = os.environ | {"TILED_SINGLE_USER_API_KEY": API_KEY}
    log = tmp_path_factory.mktemp("log") / "tiled.log"
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=env, stdout=output, stderr=output) as process,
    ):
        try:
            while True:
                assert process.poll() is None, log.read_text()
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}", folder
        finally:
            process.kill()


@pytest.fixture
def url(tiled_server, tmp_path, monkeypatch):
    """A new container on the server."""
    from tiled.client import from_uri

    monkeypatch.setenv("TILED_API_KEY", API_KEY)
    monkeypatch.setenv("MBWS_SPOOL_DIR", str(tmp_path / "spool"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    root = from_uri(tiled_server[0])
    with root.context:
        return root.create_container(uuid.uuid4().hex).uri


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "my store #1 µ"


@pytest.fixture
def writer(folder):
    with StoreWriter(folder) as writer:
        yield writer


@pytest.fixture(params=["folder", "url"])
def any_writer(request):
    with StoreWriter(request.getfixturevalue(request.param)) as writer:
        yield writer
