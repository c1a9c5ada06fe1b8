"""The PVs as an EPICS user sees them, through caproto's own clients."""

import contextlib
import re
import socket

import caproto as ca
import numpy as np
import pytest
import zstandard
from caproto.sync import client
from caproto.threading.client import Context
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mbws_bluesky.drivers import Scan
from mbws_bluesky.drivers._epics import pvs
from mbws_bluesky.ioc import serve
from mbws_bluesky.ioc._instruments import Instruments
from tests.ioc import bench as toys
from tests.ioc.running import ROOT, wait_until


@pytest.fixture(autouse=True)
def _address_list(bench_ioc, monkeypatch):
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", bench_ioc.address)


def caget(name, **options):
    return client.read(f"MBWS:{name}", timeout=10, repeater=False, **options)


def caput(name, value, **options):
    client.write(f"MBWS:{name}", value, notify=True, timeout=10, repeater=False, **options)


@pytest.fixture(scope="module")
def context():
    with Context(timeout=10) as context:
        yield context


def test_a_setpoint_has_units_limits_and_a_readback(bench):
    caput("Piezo:Position", 12.5)
    for name in ("Piezo:Position", "Piezo:Position_RBV"):
        reply = caget(name, data_type="control")
        limits = reply.metadata.lower_ctrl_limit, reply.metadata.upper_ctrl_limit
        assert (reply.data[0], reply.metadata.units, limits) == (12.5, b"um", toys.Axis.limits)


def test_values_may_come_as_text_as_from_caput(bench):
    caput("Mirror:State", "in", data_type=ca.ChannelType.STRING)
    caput("Pmt:Gain", "2.5", data_type=ca.ChannelType.STRING)
    assert caget("Mirror:State_RBV").data == [b"in"]
    assert bench.pmt.gain() == 2.5


def test_a_frame_is_taken_with_plain_puts(bench_ioc, bench):
    bench.scanner.acquire(Scan(pixels=8))
    for name, value in {"OffsetX": 0.25, "Zoom": 4, "Pixels": 6, "Bidirectional": 1}.items():
        caput(f"Scanner:{name}", value)
    caput("Scanner:Acquire", 1)
    assert bench_ioc.events()[-1] == str(Scan(4.0, 0.25, pixels=6, bidirectional=True))
    np.testing.assert_array_equal(caget("Scanner:Frame_RBV").data, toys.picture(6, 6).ravel())
    caput("Scanner:Zoom", 1)
    with pytest.raises(ca.ErrorResponseReceived, match="leaves the galvos"):
        caput("Scanner:Acquire", 1)


@pytest.mark.parametrize(
    ("name", "value", "options", "message"),
    [
        ("Piezo:Position", 401.0, {}, "outside its limits"),
        ("Stage:Y:Position", np.nan, {}, "outside its limits"),
        ("Laser:Power", 80.5, {}, "outside its limits"),
        ("Pmt:Gain", 0.1, {}, "outside its limits"),
        ("Camera:Exposure", 51.0, {}, "outside its limits"),
        ("Scanner:Zoom", 0.5, {}, "outside its limits"),
        ("Scanner:Pixels", 4096, {}, "outside its limits"),
        ("Scanner:Pixels", 8.5, {"data_type": ca.ChannelType.DOUBLE}, "a whole number"),
        ("Scanner:AcquireScan", [1, 0, 0, 8, 5000, 0, 0], {}, "outside its limits"),
        ("Scanner:AcquireScan", [1, 0, 0], {}, "not 3 numbers"),
        ("Laser:Shutter", 2, {}, "takes Closed or Open"),
        ("Laser:Shutter", "ajar", {"data_type": ca.ChannelType.STRING}, "takes Closed or Open"),
        ("Slm:Pattern", [1, 2, 3], {}, "must have 2211840 grey levels"),
        ("Slm:Pattern", [1, 256], {"data_type": ca.ChannelType.LONG}, "0 to 255"),
        ("Piezo:Position_RBV", 1.0, {}, "read-only"),
    ],
)
def test_the_ioc_refuses_a_bad_put_by_itself(bench_ioc, bench, name, value, options, message):
    before = caget(name).data
    with pytest.raises(ca.ErrorResponseReceived, match=message):
        caput(name, value, **options)
    np.testing.assert_array_equal(caget(name).data, before)
    assert bench_ioc.events() == []
    assert re.search(
        f"{name}: ValueError.*{message}", caget("LastError_RBV").data.tobytes().decode()
    )


def test_a_refused_put_completes_as_failed_and_raises_an_alarm(bench, context):
    (power,) = context.get_pvs("MBWS:Laser:Power")
    assert power.write(1000.0).status.name == "ECA_PUTFAIL"
    assert power.read(data_type="status").metadata.severity == ca.AlarmSeverity.MAJOR_ALARM
    assert power.write(10.0).status.success
    assert power.read(data_type="status").metadata.severity == ca.AlarmSeverity.NO_ALARM


def test_monitors_follow_a_move_and_stop_drops_queued_moves(bench_ioc, bench, context):
    bench.stage.y.move(0)
    names = ("Position", "Position_RBV", "Moving_RBV")
    setpoint, *readbacks = context.get_pvs(*(f"MBWS:Stage:Y:{name}" for name in names))
    seen = {}

    def note(subscription, reply):
        seen[subscription.pv] = reply.data[0]

    for readback in readbacks:
        readback.subscribe().add_callback(note)
    wait_until(lambda: [seen.get(readback) for readback in readbacks] == [0, 0])
    setpoint.write(300.0, wait=False)
    setpoint.write(20.0, wait=False)
    wait_until(lambda: [seen[readback] for readback in readbacks] == [100, 1])
    caput("Stage:Y:Stop", 1)
    wait_until(lambda: [seen[readback] for readback in readbacks] == [100, 0])
    assert "move 20.0" not in bench_ioc.events()


def test_a_shutter_opened_by_a_plain_put_outlasts_its_client(bench_ioc, bench):
    caput("Laser:Shutter", 1)
    caput("Laser:Power", 10.0)  # waits its turn behind any closing
    assert bench.laser.shutter_open()


def full_pattern(seed):
    pattern = np.random.default_rng(seed).integers(256, size=(1152, 1920), dtype=np.uint8)
    pattern[0, :9] = pattern[500:600] = pattern[-1] = 0
    return pattern


def test_a_full_pattern_with_zeros_arrives_bit_for_bit(bench):
    bench.slm.show(full_pattern(1))
    assert caget("Slm:Pattern_RBV").data.tobytes() == full_pattern(1).tobytes()
    for pattern in (full_pattern(2), np.zeros((1152, 1920), np.uint8)):
        caput("Slm:Pattern", pattern.ravel())
        np.testing.assert_array_equal(bench.slm.pattern(), pattern)


@given(
    arrays(np.uint8, st.tuples(st.integers(1, 6), st.sampled_from([1, 5, 8, 16]))),
    st.integers(1, 3),
    st.booleans(),
)
def test_packing_loses_nothing(pattern, repeats, transpose):
    pattern = pattern.repeat(repeats, axis=0)
    pattern = pattern.T if transpose else pattern
    packed = pvs.pack_pattern(pattern)
    assert packed.size <= pvs.packed_limit(pattern.shape)
    np.testing.assert_array_equal(pvs.unpack_pattern(packed, pattern.shape), pattern)


def test_the_packed_format_is_the_documented_one():
    packed = np.frombuffer(zstandard.compress(bytes([1, 0, 1, 7, 8, 9, 0])), np.uint8)
    assert pvs.unpack_pattern(packed, (3, 2)).tolist() == [[7, 8], [7, 8], [9, 0]]


@pytest.mark.parametrize("states_size", [True, False])
@pytest.mark.parametrize("raw", [b"", b"\1\0\1\7", b"\0\1\0\7\7", b"\1" * 10**6], ids=len)
def test_packed_data_of_another_size_is_refused(raw, states_size):
    packed = zstandard.ZstdCompressor(write_content_size=states_size).compress(raw)
    with pytest.raises(ValueError, match="not a packed SLM pattern of 3 rows and 2 columns"):
        pvs.unpack_pattern(np.frombuffer(packed, np.uint8), (3, 2))


def test_the_manual_lists_exactly_the_pvs_that_are_served():
    kinds = {
        "*": "Scanner Pmt Laser Piezo Stage Stage:X Stage:Y Slm Camera Mirror Holder",
        "Axis": "Piezo Stage:X Stage:Y",
        "Selector": "Mirror Holder",
    }
    documented = set()
    manual = (ROOT / "docs/reference/epics.md").read_text(encoding="utf-8")
    row = r"^\| `([\w*]+):(\w+)`( ⇄)? \| (\w+)[^|]*\|"
    for kind, name, has_readback, pv_type in re.findall(row, manual, re.MULTILINE):
        for section in kinds.get(kind, kind).split():
            documented.add((f"{section}:{name}", pv_type, not name.endswith("_RBV")))
            if has_readback:
                documented.add((f"{section}:{name}_RBV", pv_type, False))
    served = Instruments(toys.Bench().drivers).records()
    assert documented == {(name, r.pv.type, r.writable) for name, r in served.items()}


def test_a_second_ioc_is_refused_before_it_touches_an_instrument(bench_ioc, monkeypatch):
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", str(bench_ioc.port))
    with pytest.raises(OSError, match=f"cannot listen on {bench_ioc.address}.*another IOC"):
        serve(None)


@pytest.mark.parametrize("options", [{"prefix": "MY IOC"}, {"prefix": "a.b:"}, {"interfaces": []}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))[:-1]):
        serve(None, **options)


def test_a_put_longer_than_any_pv_is_cut_off_at_its_header(bench_ioc, bench):
    header = ca._headers.WriteNotifyRequestHeader(10**9, ca.ChannelType.CHAR, 10**9, 0, 0)
    with socket.create_connection(("127.0.0.1", bench_ioc.port), 10) as sock:
        sock.sendall(bytes(header))
        with contextlib.suppress(ConnectionResetError):
            assert sock.recv(1) == b""
    assert bench.pmt.gain() > 0
