"""Channels of a National Instruments card, through nidaqmx.

Every operation makes its own task and closes it. Outputs keep their value, and nothing stays
reserved, so the drivers can share a card with each other and, between plans, with other programs.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ._base import InstrumentError
from ._extras import import_extra, translated

Level = Literal["high", "low"]
Terminals = Literal["default", "diff", "rse", "nrse", "pseudo_diff"]

_CHANNELS = {
    "ai": (r"ai\d+", "Dev1/ai0"),
    "ao": (r"ao\d+", "Dev1/ao0"),
    "line": (r"port\d+/line\d+", "Dev1/port0/line0"),
}


def check_channels(kind: str, **keys: str | None) -> None:
    """Each key must name one channel of ``kind``, and no two the same."""
    pattern, example = _CHANNELS[kind]
    seen: dict[str, str] = {}
    for key, name in keys.items():
        if name is None:
            continue
        if not re.fullmatch(rf"[\w-]+/{pattern}", name, re.IGNORECASE):
            raise ValueError(f'{key} must name one channel, like "{example}", not {name!r}.')
        if seen.setdefault(name.lower(), key) != key:
            raise ValueError(f"{seen[name.lower()]} and {key} are both {name}.")


def _device(channel: str) -> str:
    return channel.partition("/")[0]


class Card:
    """The few things that the drivers ask of NI-DAQmx."""

    def __init__(self) -> None:
        self._daq = import_extra("nidaqmx", "ni")
        self._readers = import_extra("nidaqmx.stream_readers", "ni")
        self._system = import_extra("nidaqmx.system", "ni")
        # Two threads' tasks on one channel would find it reserved.
        self._lock = threading.RLock()

    @contextmanager
    def _task(self, channel: str) -> Iterator[Any]:
        with self._lock, translated(channel, self._daq.errors.Error), self._daq.Task() as task:
            yield task

    def identify(self, channel: str) -> str:
        with translated(channel, self._daq.errors.Error):
            device = self._system.Device(_device(channel))
            return f"NI {device.product_type}, serial {device.serial_num:X}, as {device.name}"

    def read_line(self, line: str) -> Level:
        with self._task(line) as task:
            # By default, reading a line would stop the card from driving it.
            task.di_channels.add_di_chan(line).di_tristate = False
            return "high" if task.read() else "low"

    def write_line(self, line: str, active: Level, on: bool) -> None:
        with self._task(line) as task:
            task.do_channels.add_do_chan(line)
            task.write(bool(on) == (active == "high"))

    def write_volts(self, channel: str, volts: float) -> None:
        with self._task(channel) as task:
            task.ao_channels.add_ao_voltage_chan(channel)
            task.write(float(volts))

    def read_back(self, channel: str, otherwise: float = 0.0) -> float:
        """What an analog output holds, or ``otherwise`` on a card that cannot read it."""
        device, _, output = channel.partition("/")
        with self._task(channel) as task:
            task.ao_channels.add_ao_voltage_chan(channel)  # fails if there is no such output
        with self._task(channel) as task:
            try:
                task.ai_channels.add_ai_voltage_chan(
                    f"{device}/_{output}_vs_aognd", min_val=-10.0, max_val=10.0
                )
            except self._daq.errors.DaqError:
                return otherwise
            return float(np.mean(task.read(16)))

    def clock_rate(
        self, outputs: tuple[str, str], signal: tuple[str, Terminals, float], rate: float
    ) -> float:
        """The nearest rate (Hz) that the card has. It checks the channels, and starts nothing."""
        with self._task(outputs[0]) as mirrors, self._task(signal[0]) as digitiser:
            self._set_up_outputs(mirrors, outputs, rate, 2)
            self._set_up_input(digitiser, signal, "", rate, 2)
            digitiser.control(self._daq.constants.TaskMode.TASK_VERIFY)
            return float(mirrors.timing.samp_clk_rate)

    def play(
        self,
        outputs: tuple[str, str],
        volts: NDArray[np.float64],
        rate: float,
        timeout: float,
        signal: tuple[str, Terminals, float] | None = None,
    ) -> NDArray[np.float64]:
        """Clock ``volts`` out, and read ``signal`` (channel, terminals, range) at each sample."""
        samples = volts.shape[1]
        readings = np.empty(samples if signal else 0)
        with ExitStack() as stack:
            mirrors = stack.enter_context(self._task(outputs[0]))
            self._set_up_outputs(mirrors, outputs, rate, samples)
            mirrors.write(volts, auto_start=False, timeout=timeout)
            if signal:
                digitiser = stack.enter_context(self._task(signal[0]))
                clock = f"/{_device(outputs[0])}/ao/SampleClock"
                self._set_up_input(digitiser, signal, clock, rate, samples)
                digitiser.start()  # first, so that it is waiting for the first tick
            mirrors.start()
            if signal:
                reader = self._readers.AnalogSingleChannelReader(digitiser.in_stream)
                count = reader.read_many_sample(readings, samples, timeout)
                if count != samples:
                    raise InstrumentError(f"{signal[0]} gave {count} of {samples} samples.")
            mirrors.wait_until_done(timeout)
        return readings

    def _set_up_outputs(
        self, task: Any, outputs: tuple[str, str], rate: float, samples: int
    ) -> None:
        for channel in outputs:
            task.ao_channels.add_ao_voltage_chan(channel)
        task.timing.cfg_samp_clk_timing(rate, samps_per_chan=samples)

    def _set_up_input(
        self, task: Any, signal: tuple[str, Terminals, float], clock: str, rate: float, samples: int
    ) -> None:
        channel, terminals, span = signal
        wiring = self._daq.constants.TerminalConfiguration[terminals.upper()]
        task.ai_channels.add_ai_voltage_chan(
            channel, terminal_config=wiring, min_val=-span, max_val=span
        )
        task.timing.cfg_samp_clk_timing(rate, source=clock, samps_per_chan=samples)
