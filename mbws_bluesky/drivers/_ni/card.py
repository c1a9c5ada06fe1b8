"""Channels of a National Instruments card, through nidaqmx.

Every operation makes its own task and closes it. Outputs keep their value, and nothing stays
reserved, so the drivers can share a card with each other and, between plans, with other programs.
Only the watchdog's task lasts, for as long as the shutter is open.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import InstrumentError
from .._extras import import_extra, translated

if TYPE_CHECKING:
    from nidaqmx import Task

Level = Literal["high", "low"]
Terminals = Literal["default", "diff", "rse", "nrse", "pseudo_diff"]

#: The most that an input or an output spans, either way.
CARD_VOLTS = 10.0
#: How far an output and the card's own reading of it may differ, V.
ACCURACY = 0.005
#: The converters of an NI 6110 or 6115 hand over each sample a few clock ticks late, so the clock
#: runs this much longer than the readings.
_SPARE_TICKS = 16
#: NI's error codes for a configuration, a route or a write that an expired watchdog forbids.
_LOCKED = (-201434, -200712, -200681, -200678)

# A card runs one analog task of each direction at a time, whichever driver or thread asks.
# Its digital lines have their own lock, so that the shutter never waits for a frame.
_locks: dict[tuple[str, bool], threading.RLock] = {}
# The cards on which this process is playing a waveform now.
_playing: set[str] = set()


class Input(NamedTuple):
    """An analog input, and the volts that it must span either way."""

    channel: str
    terminals: Terminals
    span: float


def device_of(channel: str) -> str:
    return channel.partition("/")[0]


def _lock_key(channel: str) -> tuple[str, bool]:
    return device_of(channel).lower(), channel.count("/") > 1


@contextmanager
def reserved(*channels: str) -> Iterator[None]:
    """Keep this process's other threads off these channels' cards."""
    with ExitStack() as stack:
        for key in sorted(set(map(_lock_key, channels))):
            stack.enter_context(_locks.setdefault(key, threading.RLock()))
        yield


@contextmanager
def reserved_unless_playing(channel: str) -> Iterator[bool]:
    """Like `reserved`, but it gives False rather than wait for a frame."""
    key = _lock_key(channel)
    lock = _locks.setdefault(key, threading.RLock())
    while key[0] not in _playing:
        if lock.acquire(timeout=0.01):
            try:
                yield True
            finally:
                lock.release()
            return
    yield False


class Card:
    """The few things that the drivers ask of NI-DAQmx."""

    def __init__(self) -> None:
        self._daq = import_extra("nidaqmx", "ni")
        self._readers = import_extra("nidaqmx.stream_readers", "ni")
        self._system = import_extra("nidaqmx.system", "ni")
        self._simulated: dict[str, bool] = {}
        self._lines_on: dict[str, bool] = {}

    @contextmanager
    def _task(self, channel: str) -> Iterator["Task"]:
        with reserved(channel), translated(channel, self._daq.errors.Error), self._daq.Task() as t:
            try:
                yield t
            except self._daq.errors.DaqError as error:
                if error.error_code not in _LOCKED:
                    raise
                raise InstrumentError(
                    f"{channel}: the card's watchdog has expired, and locks its digital lines. To "
                    "unlock them, set the shutter, run `mbws check`, or reset the card in NI MAX."
                ) from error

    def is_simulated(self, *channels: str | None) -> bool:
        """Whether any is on one of NI MAX's simulated cards, whose readings are made up."""
        devices = {device_of(channel): channel for channel in channels if channel}
        for device in devices.keys() - self._simulated.keys():
            with translated(devices[device], self._daq.errors.Error):
                self._simulated[device] = bool(self._system.Device(device).is_simulated)
        return any(self._simulated[device] for device in devices)

    def identify(self, channel: str) -> str:
        with translated(channel, self._daq.errors.Error):
            device = self._system.Device(device_of(channel))
            which = (
                "simulated by NI MAX" if device.is_simulated else f"serial {device.serial_num:X}"
            )
            return f"NI {device.product_type}, {which}, as {device.name}"

    def is_on(self, line: str, active: Level) -> bool:
        """Whether a digital line is at its ``active`` level."""
        with self._task(line) as task:
            # By default, reading a line would stop the card from driving it.
            task.di_channels.add_di_chan(line).di_tristate = False
            if self.is_simulated(line):  # its lines count in binary, whatever is written
                return self._lines_on.get(line, False)
            return bool(task.read()) == (active == "high")

    def write_line(self, line: str, active: Level, on: bool) -> None:
        with self._task(line) as task:
            task.do_channels.add_do_chan(line)
            task.write(bool(on) == (active == "high"))
            self._lines_on[line] = bool(on)

    def write_volts(self, channel: str, volts: float) -> None:
        with self._task(channel) as task:
            task.ao_channels.add_ao_voltage_chan(channel)
            task.write(float(volts))

    def check_output(self, channel: str) -> None:
        """Raise if the card has no such analog output."""
        with self._task(channel) as task:
            task.ao_channels.add_ao_voltage_chan(channel)

    def read_back(self, channel: str) -> float:
        """The volts that an analog output holds; NaN on a card that cannot read them."""
        if self.is_simulated(channel):  # every input of it gives a sine wave
            return math.nan
        device, _, output = channel.partition("/")
        with self._task(channel) as task:
            try:
                task.ai_channels.add_ai_voltage_chan(
                    f"{device}/_{output.lower()}_vs_aognd", min_val=-CARD_VOLTS, max_val=CARD_VOLTS
                )
            except self._daq.errors.DaqError:
                return math.nan
            return float(np.mean(task.read(16)))

    def fastest_rate(self, outputs: Sequence[str], inputs: Sequence[Input]) -> float:
        """The most samples a second that the card states for these channels together."""
        # A card that states none still has its say in `clock_rate`, as has a wrong device name.
        with suppress(Exception):
            digitiser = self._system.Device(device_of(inputs[0].channel))
            if len(inputs) == 1:
                rate = digitiser.ai_max_single_chan_rate
            elif digitiser.ai_simultaneous_sampling_supported:
                rate = digitiser.ai_max_multi_chan_rate
            else:  # they take turns at one converter
                rate = digitiser.ai_max_multi_chan_rate / len(inputs)
            return min(rate, self._system.Device(device_of(outputs[0])).ao_max_rate)
        return math.inf

    def clock_rate(self, outputs: Sequence[str], inputs: Sequence[Input], rate: float) -> float:
        """The nearest rate (Hz) that the card has. It checks the channels, and starts nothing."""
        with (
            reserved(outputs[0], inputs[0].channel),
            self._task(outputs[0]) as mirrors,
            self._task(inputs[0].channel) as digitiser,
        ):
            self._set_up_outputs(mirrors, outputs, rate, 2)
            self._set_up_inputs(digitiser, inputs, "", rate, 2)
            digitiser.control(self._daq.constants.TaskMode.TASK_VERIFY)
            return float(mirrors.timing.samp_clk_rate)

    def play(
        self,
        outputs: Sequence[str],
        volts: NDArray[np.float64],
        rate: float,
        timeout: float,
        inputs: Sequence[Input] = (),
    ) -> NDArray[np.float64]:
        """Clock ``volts`` out, and read ``inputs`` at each tick: ``[input, sample]``."""
        samples = volts.shape[1]
        readings = np.empty((len(inputs), samples))
        if inputs:
            volts = np.pad(volts, [(0, 0), (0, _SPARE_TICKS)], mode="edge")
        channels = [*outputs, *(each.channel for each in inputs)]
        cards = {device_of(channel).lower() for channel in channels}
        with ExitStack() as stack:
            stack.enter_context(reserved(*channels))
            stack.callback(_playing.difference_update, cards)
            _playing.update(cards)
            mirrors = stack.enter_context(self._task(outputs[0]))
            self._set_up_outputs(mirrors, outputs, rate, volts.shape[1])
            mirrors.write(volts, auto_start=False, timeout=timeout)
            if inputs:
                digitiser = stack.enter_context(self._task(inputs[0].channel))
                clock = f"/{device_of(outputs[0])}/ao/SampleClock"
                self._set_up_inputs(digitiser, inputs, clock, rate, samples)
                digitiser.start()  # first, so that it is waiting for the first tick
            mirrors.start()
            if inputs:
                reader = self._readers.AnalogMultiChannelReader(digitiser.in_stream)
                count = reader.read_many_sample(readings, samples, timeout)
                if count != samples:
                    raise InstrumentError(f"{inputs[0].channel} gave {count} of {samples} samples.")
            mirrors.wait_until_done(timeout)
        return readings

    def _set_up_outputs(
        self, task: "Task", outputs: Sequence[str], rate: float, samples: int
    ) -> None:
        for channel in outputs:
            task.ao_channels.add_ao_voltage_chan(channel)
        task.timing.cfg_samp_clk_timing(rate, samps_per_chan=samples)

    def _set_up_inputs(
        self, task: "Task", inputs: Sequence[Input], clock: str, rate: float, samples: int
    ) -> None:
        for channel, terminals, span in inputs:
            wiring = self._daq.constants.TerminalConfiguration[terminals.upper()]
            task.ai_channels.add_ai_voltage_chan(
                channel, terminal_config=wiring, min_val=-span, max_val=span
            )
        task.timing.cfg_samp_clk_timing(rate, source=clock, samps_per_chan=samples)
