"""Acquires without end: LOCATION [largest file in bytes]. Prints the uid, then each seq_num."""

import itertools
import sys
import time

from bluesky import RunEngine
from bluesky.plans import count

from mbws_bluesky.store import StoreWriter
from tests.store.helpers import describe, frame


class Camera:
    name, parent = "camera", None

    def __init__(self):
        self._numbers = itertools.count(1)

    def describe(self):
        return {"frame": describe(frame(0), dims=["y", "x"])}

    def read(self):
        return {"frame": {"value": frame(next(self._numbers)), "timestamp": time.time()}}


def tell(name, doc):
    if name in ("start", "event"):
        print(doc.get("seq_num", doc["uid"]), flush=True)


def main(location, limit=None):
    engine = RunEngine()
    engine.log.logger.disabled = True
    engine.subscribe(StoreWriter(location))
    engine.subscribe(tell)
    if limit:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), int(limit)))
    try:
        engine(count([Camera()], num=None))
    except OSError as error:
        print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
