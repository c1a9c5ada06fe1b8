"""Sends every kind of request with EPICS Base's own libca, and prints what came of each as JSON.

Run as ``python -m tests.ioc.libca_client JOURNAL PV...`` against the IOC of bench.py. pyepics
finds the library and makes the channels; the requests are libca's C functions, since pyepics
offers only a few of their types.
"""

import ctypes
import json
import struct
import sys
import threading
from pathlib import Path

import epicscorelibs.path.pyepics  # noqa: F401 - points pyepics at this libca

# isort: split
import epics
from epics import ca, dbr

NORMAL = 1
PLAIN = {0: "40s", 1: "h", 2: "f", 3: "H", 4: "B", 5: "i", 6: "d"}
PUT_ACKS = 36
TYPES = range(39)
JOURNAL = Path(sys.argv[1])

libca = ca.initialize_libca()
answers, answered = [], threading.Semaphore(0)


@ctypes.CFUNCTYPE(None, dbr.event_handler_args)
def on_answer(event):
    size = 4 * event.count
    good = event.status == NORMAL and event.raw_dbr and event.type == dbr.LONG
    answers.append((event.status, ctypes.string_at(event.raw_dbr, size) if good else b""))
    answered.release()


def outcome(status):
    """The status, and the data if it is LONG; a status of None if the IOC never answers."""
    if status != NORMAL:
        return status, b""
    libca.ca_flush_io()
    return answers.pop() if answered.acquire(timeout=20) else (None, b"")


def channel(name):
    chid = ca.create_channel(f"MBWS:{name}", connect=False, auto_cb=True)
    assert ca.connect_channel(chid, timeout=20), name
    return chid


def get(chid, kind, count=1):
    size = ctypes.c_long(kind), ctypes.c_ulong(count)
    return outcome(libca.ca_array_get_callback(*size, chid, on_answer, None))


def monitor(chid, kind, count=1):
    """The outcome of a monitor's first event."""
    event, size = ctypes.c_void_p(), (ctypes.c_long(kind), ctypes.c_ulong(count))
    mask = dbr.DBE_VALUE | dbr.DBE_ALARM
    status = libca.ca_create_subscription(*size, chid, mask, on_answer, None, ctypes.byref(event))
    first = outcome(status)
    if status == NORMAL:
        libca.ca_clear_subscription(event)
    while answered.acquire(blocking=False):
        answers.pop()
    return first


def put(chid, kind, value, notify=True):
    layout = PLAIN.get(kind, "H")
    data = struct.pack(layout, str(value).encode() if kind == 0 else value).ljust(512, b"\0")
    size = ctypes.c_long(kind), ctypes.c_ulong(1)
    if notify:
        return outcome(libca.ca_array_put_callback(*size, chid, data, on_answer, None))[0]
    return libca.ca_array_put(*size, chid, data)


def read(name, **options):
    value = epics.caget(f"MBWS:{name}", use_monitor=False, timeout=20, **options)
    return value.tolist() if hasattr(value, "tolist") else value


def state(writable):
    return [read(name, count=7 if "Pattern" in name else None) for name in writable]


def without_a_value(names):
    """Acknowledgements, puts of compound types, gets and monitors."""
    channels = {name: channel(name) for name in names}
    writable = [name for name in names if ca.write_access(channels[name])]
    put(channels["Piezo:Position"], 6, 12.5)
    JOURNAL.write_text("")
    result = {"before": state(writable), "puts": {}, "gets": {}, "monitors": {}}
    for name in writable:
        kinds = [kind for kind in TYPES if kind not in PLAIN]
        for notify in (False, True):
            statuses = {k: [put(channels[name], k, v, notify) for v in (0, 1, 2)] for k in kinds}
        result["puts"][name] = statuses
    # One of each type, readable and writable, single and array.
    alike = {
        (ca.field_type(chid), ca.element_count(chid) > 1, name in writable): name
        for name, chid in channels.items()
        if "Pattern" not in name
    }
    for name in [*alike.values(), "Piezo:Position.EGU", "Piezo:Position.SEVR"]:
        result["gets"][name] = [get(channel(name), kind)[0] for kind in TYPES]
        result["monitors"][name] = [monitor(channel(name), kind)[0] for kind in TYPES]
    return result | {"after": state(writable), "events": JOURNAL.read_text().splitlines()}


def with_a_value():
    piezo, reached = channel("Piezo:Position"), []
    for kind in PLAIN:
        reached.append((put(piezo, kind, 20 + kind), read("Piezo:Position_RBV")))
    put(channel("Piezo:Position.VAL"), 6, 31.5)
    return [*reached, (NORMAL, read("Piezo:Position_RBV"))]


def alarm():
    piezo, seen = channel("Piezo:Position"), []

    def look():
        fields = [read(f"Piezo:Position.{f}", as_string=True) for f in ("SEVR", "STAT", "ACKS")]
        seen.append([*fields, read("Piezo:Position_RBV")])

    pushed, major = threading.Event(), 2
    watcher = epics.PV("MBWS:Piezo:Position.SEVR")
    watcher.wait_for_connection(20)
    watcher.add_callback(lambda value, **_: value == major and pushed.set())
    refused = put(piezo, 6, 1e6)
    look()
    put(piezo, PUT_ACKS, major)
    look()
    put(piezo, 6, 1.0)
    look()
    return {"refused": ca.message(refused), "seen": seen, "pushed": pushed.wait(20)}


def arrays():
    epics.caput("MBWS:Scanner:AcquireScan", [2, 0, 0, 4, 1, 0, 0], wait=True)
    frame = channel("Scanner:Frame_RBV")
    return {
        "frame": read("Scanner:Frame_RBV"),
        "padded": struct.unpack("20i", monitor(frame, dbr.LONG, 20)[1]),
        "identity": read("Piezo:Identity_RBV", as_string=True),
    }


if __name__ == "__main__":
    names = sys.argv[2:]
    fields = ("VAL", "EGU", "DESC", "SEVR", "PREC", "LOPR", "HOPR", "DRVH", "RTYP")
    report = {
        "without a value": without_a_value(names),
        "with a value": with_a_value(),
        "alarm": alarm(),
        "arrays": arrays(),
        "fields": {field: read(f"Piezo:Position.{field}") for field in fields},
        "descriptions": [read(f"{name}.DESC") for name in names],
    }
    print("\n" + json.dumps(report))
