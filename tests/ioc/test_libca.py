"""The IOC and the motor records under EPICS Base's own client library, in a process of its own."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import threading
from importlib.util import find_spec

import caproto as ca
import pytest

from mbws_bluesky.ioc._instruments import Instruments
from tests.ioc import bench as toys
from tests.ioc.loopback import free_port
from tests.ioc.running import ROOT, IocProcess

pytestmark = pytest.mark.skipif(
    not (find_spec("epics") and find_spec("epicscorelibs")), reason="needs pyepics, epicscorelibs"
)
NORMAL = 1
ACKNOWLEDGEMENTS = {ca.ChannelType.PUT_ACKT, ca.ChannelType.PUT_ACKS}


@contextlib.contextmanager
def repeater():
    """Without one libca starts its own on every interface, and looks for it beyond loopback."""

    def confirm():
        while (message := udp.recvfrom(1024))[0]:
            udp.sendto(bytes(ca.RepeaterConfirmResponse("127.0.0.1")), message[1])

    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", free_port()))
        (thread := threading.Thread(target=confirm)).start()
        try:
            yield udp.getsockname()[1]
        finally:
            udp.sendto(b"", udp.getsockname())
            thread.join()


def run_python(*arguments, **variables):
    with repeater() as port:
        variables |= {"EPICS_CA_REPEATER_PORT": str(port), "OPHYD_CONTROL_LAYER": "any"}
        result = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=ROOT,
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=300,
        )
    assert result.returncode == 0, result.stderr[-3000:]
    return json.loads(result.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def report(bench_ioc):
    names = Instruments(toys.Bench().drivers).records()
    arguments = "-m", "tests.ioc.libca_client", bench_ioc._journal, *names
    report = run_python(*arguments, EPICS_CA_ADDR_LIST=bench_ioc.address)
    assert "Traceback" not in bench_ioc.output()
    return report


def test_only_a_put_of_a_value_moves_or_changes_anything(report):
    result = report["without a value"]
    assert result["events"] == []
    assert result["after"] == result["before"]
    assert len(result["puts"]) > 25
    for name, statuses in result["puts"].items():
        for kind, each in statuses.items():
            assert None not in each, (name, kind)
            assert (NORMAL in each) == (int(kind) in ACKNOWLEDGEMENTS), (name, kind)


@pytest.mark.parametrize("request_kind", ["gets", "monitors"])
def test_every_type_is_answered(report, request_kind):
    for name, statuses in report["without a value"][request_kind].items():
        assert None not in statuses, name
        refused = {ca.ChannelType(kind) for kind, got in enumerate(statuses) if got != NORMAL}
        as_text = {kind for kind in refused if kind.name.endswith("STRING")}
        if name.endswith(".EGU"):  # "um" is no number
            assert not as_text
        else:  # a char waveform is no string
            assert refused == ACKNOWLEDGEMENTS | (as_text if "Identity" in name else set()), name


def test_a_value_of_any_plain_type_moves_the_axis_there(report):
    assert report["with a value"] == [[NORMAL, z] for z in (20, 21, 22, 23, 24, 25, 26, 31.5)]


def test_an_alarm_is_raised_acknowledged_and_cleared(report):
    assert report["alarm"] == {
        "refused": "Channel write request failed",
        "seen": [
            ["MAJOR", "WRITE", "MAJOR", 31.5],
            ["MAJOR", "WRITE", "NO_ALARM", 31.5],
            ["NO_ALARM", "NO_ALARM", "NO_ALARM", 1.0],
        ],
        "pushed": True,
    }


def test_arrays_and_text_arrive_whole(report):
    frame = toys.picture(4, 4).ravel().tolist()
    assert report["arrays"]["frame"] == frame
    assert report["arrays"]["padded"] == [*frame, 0, 0, 0, 0]
    assert report["arrays"]["identity"].startswith("toy Axis (")


def test_the_fields_that_display_tools_ask_for_connect(report):
    assert report["fields"] == {
        **{"VAL": 1.0, "EGU": "um", "DESC": "Position", "SEVR": 0, "PREC": 4},
        **{"LOPR": -50, "HOPR": 400, "DRVH": 400, "RTYP": "ao"},
    }
    assert all(0 < len(text) < 40 for text in report["descriptions"])


TWO_ADDRESSES = """
import json, sys, ophyd
from mbws_bluesky.drivers._epics.motor_record import MotorRecord
own = ophyd.EpicsSignalRO("ONE:um.EGU", name="own")  # a lab's own, after which libca has its list
own.wait_for_connection(20)
motors = [
    MotorRecord(pv=pv, address=address, name="motor")
    for pv, address in zip(("ONE:um", "TWO:mm"), sys.argv[1:])
]
for motor in motors:
    motor.move(12.5)
layers = [ophyd.get_cl().name, ophyd.EpicsMotor("ONE:um", name="stock").user_readback.cl.name]
print(json.dumps([own.get(), *layers, *(motor.position for motor in motors)]))
for motor in motors:
    motor.close()
"""


def test_motor_records_at_two_addresses_connect_beside_a_labs_own_pyepics_devices(tmp_path):
    motors = "-m", "tests.ioc.motor_records"
    with IocProcess(tmp_path, *motors, "ONE:") as one, IocProcess(tmp_path, *motors, "TWO:") as two:
        seen = run_python(
            "-c", TWO_ADDRESSES, one.address, two.address, EPICS_CA_ADDR_LIST=one.address
        )
    assert seen == ["um", "pyepics", "pyepics", 12.5, 12.5]
