"""A real IOC process on loopback and a private port."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

from tests.ioc.loopback import free_port

ROOT = Path(__file__).parents[2]
INSTRUMENTS = ("scanner", "pmt", "laser", "piezo", "stage", "slm", "camera", "mirror", "holder")
SERVE = """
import sys
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.ioc import serve
serve(read_rig(sys.argv[1] if sys.argv[1:] else None))
"""


def wait_until(condition, timeout=20):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        time.sleep(0.01)


class IocProcess:
    """Runs ``python *arguments``, which prints "IOC ready" when it serves."""

    def __init__(self, folder, *arguments):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.process = None
        self._arguments = [str(argument) for argument in arguments]
        Path(folder).mkdir(parents=True, exist_ok=True)
        self._log = Path(folder) / f"ioc-{self.port}.log"

    def __enter__(self):
        self.restart()
        return self

    def __exit__(self, *_):
        self.kill()

    def output(self):
        return self._log.read_text(encoding="utf-8", errors="replace")

    def kill(self):
        """As by kill -9: the IOC gets no chance to tidy up."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def restart(self):
        """Kill the IOC if it runs, start a new one on the same port, and wait until it serves."""
        self.kill()
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, *self._arguments],
                cwd=ROOT,
                env={**os.environ, "EPICS_CA_SERVER_PORT": str(self.port)},
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(lambda: "IOC ready" in self.output() or self.process.poll() is not None, 120)
            assert self.process.poll() is None, self.output()
        except BaseException:
            self.kill()
            raise


@contextlib.contextmanager
def running_ioc(folder, rig=None):
    """Serve the rig file ``rig``, or the simulated rig. ``.rig_file`` is a rig that reaches it."""
    with IocProcess(folder, "-c", SERVE, *([] if rig is None else [Path(rig).resolve()])) as ioc:
        tables = (
            f'[{name}]\ndriver = "epics"\naddress = "{ioc.address}"\n' for name in INSTRUMENTS
        )
        ioc.rig_file = Path(folder) / f"epics-{ioc.port}.toml"
        ioc.rig_file.write_text("\n".join(['format = 1\nname = "epics"\n', *tables]))
        yield ioc
