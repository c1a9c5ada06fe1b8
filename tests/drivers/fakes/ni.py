"""A fake NI card, wired to lagging mirrors and a PMT that looks at a scene.

It takes the place of nidaqmx's *interpreter*, the layer that calls NI's C library, so every call
of the drivers goes through the real Task, channel and reader classes first.

    with bead_scanner(true_lag=137.0, bidirectional=True) as (scanner, card):
        frame = scanner.acquire(scanner.initial_scan)

Beside nidaqmx's source and its own tests, it follows these pages of NI's: "Watchdog Timer" in the
X Series User Manual; and in the NI-DAQmx help "Watchdog Timers", "Timing Considerations for S
Series" and the pages on simulated devices. Error codes are those of ``nidaqmx.error_codes``.
"""

import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from nidaqmx.constants import AcquisitionType, ChannelType, Level, UsageTypeAI, WDTTaskAction
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.errors import DaqError
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import lfilter

from mbws_bluesky.drivers._ni.drivers import NiScanner

TIMEBASE = 100e6
X, Y, GAIN, POWER = (f"Dev1/ao{i}" for i in range(4))
SHUTTER, MIRROR, OVERLOAD, RESET = (f"Dev1/port0/line{i}" for i in range(4))
SIGNAL = "Dev1/ai0"
# A second PMT. The first card has no output left for its gain.
RED_SIGNAL, RED_GAIN, RED_OVERLOAD = "Dev1/ai1", "Dev2/ao0", "Dev1/port0/line4"
#: By model: the most samples a second of one input, of several and of an output, and whether
#: each input has a converter of its own.
MODELS = {
    "6363": (2e6, 1e6, 2.86e6, False),
    "6343": (5e5, 5e5, 9e5, False),
    "6323": (2.5e5, 2.5e5, 9e5, False),
    "6356": (1.25e6, 1.25e6, 3.33e6, True),
    "6259": (1.25e6, 1e6, 2.86e6, False),
    "6110": (5e6, 5e6, 4e6, True),
}
#: Clock ticks after which a pipelined converter hands over a sample.
PIPELINE_DEPTHS = {"6110": 3}

SCANNER_KEYS = {
    "x_channel": X,
    "y_channel": Y,
    "signal_channel": SIGNAL,
    "field_volts": (4.0, 4.0),
    "max_volts": 8.0,
    "max_acceleration": 100.0,
    "signal_volts": (0.0, 5.0),
}
PMT_KEYS = {
    "gain_channel": GAIN,
    "unit_gain_volts": 0.6,
    "max_volts": 0.8,
    "gain_exponent": 6.0,
    "gain_delay": 0.0,
    "overload_line": OVERLOAD,
    "reset_line": RESET,
    "reset_pulse": 0.0,
}
RED_KEYS = {key: value for key, value in PMT_KEYS.items() if key != "reset_line"} | {
    "gain_channel": RED_GAIN,
    "overload_line": RED_OVERLOAD,
}
LASER_KEYS = {
    "shutter_line": SHUTTER,
    "power_channel": POWER,
    "power_volts": (0.0, 2.0),
    "shutter_delay": 0.0,
}


def beads(seed=0, count=300, width=0.02):
    """A scene: PMT volts against mirror volts, with beads of rms ``width`` V within ±2 V."""
    size, pitch = 1001, 0.004
    image = np.zeros((size, size))
    image[*np.random.default_rng(seed).integers(size, size=(2, count))] = 1
    image = gaussian_filter(image, width / pitch)
    image *= 4 / image.max()
    return lambda x, y: 0.005 + map_coordinates(image, np.array([y, x]) / pitch + 500, order=1)


def follow(command, start, lag):
    """A servo of four equal poles, which trails a steady sweep by ``lag`` samples."""
    pole = lag / (4 + lag)
    position = command - start
    for _ in range(4):
        position = lfilter([1 - pole], [1, -pole], position)
    return position + start


@dataclass(eq=False)
class _Task:
    kind: ChannelType | None = None
    channels: list = field(default_factory=list)
    span: tuple = (-10.0, 10.0)
    reach: list = field(default_factory=list)
    rate: float | None = None
    clock: str = ""
    samples: int = 1
    data: np.ndarray | None = None
    running: bool = False
    tristate: bool = True


@dataclass(eq=False)
class _WatchdogTask:
    timeout: float
    safe_states: dict = field(default_factory=dict)
    channels: tuple = ()
    clock: str = ""
    running: bool = False


class FakeCard:
    """A card called Dev1, by default of the X series. ``lag`` is the mirrors' true lag, µs."""

    def __init__(self, scene=None, lag=0.0, reads_back=True):
        self.scene = scene or (lambda x, y: np.ones_like(x))
        self.lag, self.reads_back = lag, reads_back
        self.volts = dict.fromkeys((X, Y, GAIN, POWER, RED_GAIN), 0.0)
        self._lines = dict.fromkeys((SHUTTER, MIRROR, OVERLOAD, RESET, RED_OVERLOAD), False)
        self.model, self.red_scene = "6363", lambda x, y: np.full_like(x, 0.5)
        #: Gives the error of each reading of an output, V.
        self.reading_error = lambda: 0.0
        #: Called while a frame's tasks run.
        self.mid_frame = lambda: None
        #: Every value put on an output, as (channel, samples).
        self.written = []
        self.tasks = []
        #: If set, the next frame stops after this share of its samples.
        self.stall_at = None
        #: True for a simulated device of NI MAX.
        self.made_up = False
        self._readings = 0
        #: The watchdog's clock. The timer is the card's, and outlives the program that started it.
        self.clock = time.monotonic
        self.watchdog, self.deadline, self._expired = None, None, False
        #: The manual says that an expired card ignores writes; NI-DAQmx has an error for them too.
        self.reports_locked_writes = True

    @property
    def lines(self):
        if self.deadline is not None and self.clock() > self.deadline:
            self.deadline, self._expired = None, True
            self._lines.update(self.watchdog.safe_states)
        return self._lines

    @property
    def expired(self):
        return bool(self.lines) and self._expired

    @contextmanager
    def installed(self):
        with mock.patch("nidaqmx.utils._select_interpreter", return_value=self):
            yield self

    def trip(self):
        self.lines[OVERLOAD] = True

    def history(self, channel):
        return np.concatenate([values for name, values in self.written if name == channel])

    def _add(self, task, kind, channel, known):
        if channel not in known:
            raise DaqError(f"Physical channel {channel} does not exist on this device.", -200170)
        task.kind = kind
        task.channels.append(channel)

    def _put(self, channel, values):
        self.written.append((channel, values))
        self.volts[channel] = values[-1]

    def _generate(self, task):
        if task.data is None or task.data.shape[1] != task.samples:
            raise DaqError("The buffer does not hold the samples that are to be made.", -200462)
        count = round(task.samples * (self.stall_at or 1))
        self.stall_at = None
        position = {}
        for channel, values in zip(task.channels, task.data[:, :count], strict=True):
            position[channel] = follow(values, self.volts[channel], self.lag * task.rate / 1e6)
            self._put(channel, values)
        for other in self.tasks:
            if other.running and other.clock == "/Dev1/ao/SampleClock":
                scenes = {SIGNAL: self.scene, RED_SIGNAL: self.red_scene}
                signals = [scenes[name](position[X], position[Y]) for name in other.channels]
                other.data = np.clip(signals, -np.c_[other.reach], np.c_[other.reach])
                other.data = other.data[:, : count - PIPELINE_DEPTHS.get(self.model, 0)]
                self.mid_frame()

    def _refuse_if_reserved(self, task):
        """As an NI 6723 does for outputs, and every card for inputs."""
        for other in self.tasks:
            same_card = other.channels and other.channels[0][:4] == task.channels[0][:4]
            if same_card and other is not task and other.running and other.kind == task.kind:
                raise DaqError("The specified resource is reserved.", -50103)

    # From here on: the methods of nidaqmx's BaseInterpreter.

    def create_task(self, session_name):
        self.tasks.append(task := _Task())
        return task, True

    def clear_task(self, task):
        self.stop_task(task)
        self.tasks.remove(task)

    def stop_task(self, task):
        if task is self.watchdog and task.running and not self.expired:
            self.deadline = None
        task.running = False

    def create_watchdog_timer_task_ex(self, device_name, session_name, timeout):
        if not self.model.startswith("63"):
            raise DaqError("No watchdog timer.", DAQmxErrors.WATCHDOG_TIMER_NOT_SUPPORTED)
        if not 0 < timeout <= (2**32 - 1) * 8e-9:
            code = DAQmxErrors.WATCHDOG_TIMEOUT_OUT_OF_RANGE_AND_NOT_SPECIAL_VAL
            raise DaqError("The time-out is out of range.", code)
        self.tasks.append(task := _WatchdogTask(timeout))
        return task, True

    def cfg_watchdog_do_expir_states(self, task, channel_names, expir_state_array):
        if channel_names not in self.lines:
            raise DaqError(f"Physical channel {channel_names} does not exist.", -200170)
        task.safe_states[channel_names] = Level(expir_state_array.item()) == Level.HIGH

    def control_watchdog_task(self, task, action):
        assert task.running
        if WDTTaskAction(action) == WDTTaskAction.CLEAR_EXPIRATION:
            self._expired = False
        elif self.expired:
            raise DaqError("The timer has expired.", DAQmxErrors.CANT_RESET_EXPIRED_WATCHDOG)
        else:
            self.deadline = self.clock() + task.timeout

    def get_watchdog_attribute_bool(self, task, lines, attribute):
        assert task.running, "`expired` can be read only while the task runs"
        return {0x21A8: self.expired}[attribute]

    def internal_get_last_created_chan(self):
        raise NotImplementedError

    def create_ai_voltage_chan(
        self,
        task,
        physical_channel,
        name_to_assign_to_channel,
        terminal_config,
        min_val,
        max_val,
        units,
        custom_scale_name,
    ):
        internal = [f"{name.replace('/', '/_')}_vs_aognd" for name in self.volts if self.reads_back]
        self._add(task, ChannelType.ANALOG_INPUT, physical_channel, [SIGNAL, RED_SIGNAL, *internal])
        task.reach.append(max_val)

    def create_ao_voltage_chan(
        self,
        task,
        physical_channel,
        name_to_assign_to_channel,
        min_val,
        max_val,
        units,
        custom_scale_name,
    ):
        self._add(task, ChannelType.ANALOG_OUTPUT, physical_channel, self.volts)
        task.span = (min_val, max_val)

    def create_di_chan(self, task, lines, name_to_assign_to_lines, line_grouping):
        self._add(task, ChannelType.DIGITAL_INPUT, lines, self.lines)

    def create_do_chan(self, task, lines, name_to_assign_to_lines, line_grouping):
        self._add(task, ChannelType.DIGITAL_OUTPUT, lines, self.lines)

    def cfg_samp_clk_timing(self, task, rate, source, active_edge, sample_mode, samps_per_chan):
        assert sample_mode == AcquisitionType.FINITE.value
        one, several, fastest, simultaneous = MODELS[self.model]
        if task.kind == ChannelType.ANALOG_INPUT:
            count = len(task.channels)
            fastest = one if count == 1 else several / (1 if simultaneous else count)
        if rate > fastest or samps_per_chan < 2:
            raise DaqError("Requested value is not a supported value for this property.", -200077)
        task.rate, task.clock = TIMEBASE / round(TIMEBASE / rate), source
        task.samples = samps_per_chan

    def task_control(self, task, action):
        assert task.channels

    def start_task(self, task):
        if isinstance(task, _WatchdogTask):
            if self.watchdog in self.tasks and self.watchdog.running:
                raise DaqError("The specified resource is reserved.", -50103)
            self.deadline = None if self.expired else self.clock() + task.timeout
            self.watchdog, task.running = task, True
            return
        task.running = True
        if task.kind == ChannelType.ANALOG_OUTPUT:
            self._generate(task)

    def wait_until_task_done(self, task, time_to_wait):
        if time_to_wait < task.samples / task.rate:
            raise DaqError("The task was not done within the time-out.", -200560)

    def write_analog_f64(
        self, task, num_samps_per_chan, auto_start, timeout, data_layout, write_array
    ):
        assert write_array.flags.c_contiguous
        data = write_array.reshape(len(task.channels), num_samps_per_chan).copy()
        if not task.span[0] <= data.min() <= data.max() <= task.span[1]:
            raise DaqError("A sample is outside the channel's range.", -200561)
        self._refuse_if_reserved(task)
        task.data = data
        if task.rate is None:
            self._put(task.channels[0], data[0])
        elif auto_start:
            self.start_task(task)
        return num_samps_per_chan

    def read_analog_f64(self, task, num_samps_per_chan, timeout, fill_mode, read_array):
        if self.made_up:  # a full-scale sine wave, whatever the outputs hold
            read_array[:] = task.reach[0] * np.sin(np.arange(num_samps_per_chan) / 50 + 1)
            return read_array, num_samps_per_chan
        if task.rate is None:
            self._refuse_if_reserved(task)
            output = task.channels[0].replace("_", "").removesuffix("vsaognd")
            read_array[:] = self.volts[output] + self.reading_error()
            return read_array, num_samps_per_chan
        taken = 0 if task.data is None else min(task.data.shape[1], task.samples)
        if taken < num_samps_per_chan or timeout < num_samps_per_chan / task.rate:
            raise DaqError("Some or all of the samples have not yet been acquired.", -200284)
        read_array[:] = task.data[:, :num_samps_per_chan]
        return read_array, num_samps_per_chan

    def write_digital_lines(
        self, task, num_samps_per_chan, auto_start, timeout, data_layout, write_array
    ):
        (line,) = task.channels
        if self.expired:
            if self.reports_locked_writes:
                raise DaqError("Locked.", DAQmxErrors.WRITE_FAILED_BECAUSE_WATCHDOG_EXPIRED)
            return 1
        self.lines[line] = write_array.item()
        self.written.append((line, write_array.reshape(1)))
        if line == RESET and self.lines[line]:
            self.lines[OVERLOAD] = False
        return 1

    def read_digital_lines(self, task, num_samps_per_chan, timeout, fill_mode, read_array):
        (line,) = task.channels
        if task.tristate and line not in (OVERLOAD, RED_OVERLOAD):
            self.lines[line] = False  # no longer driven, it falls to its pull-down
        read_array[:] = self.lines[line]
        if self.made_up:  # each port counts in binary
            self._readings += 1
            read_array[:] = self._readings >> int(line[-1]) & 1
        return read_array, 1, 1

    def set_chan_attribute_bool(self, task, channel, attribute, value):
        assert attribute == 0x1890
        task.tristate = value

    def get_chan_attribute_int32(self, task, channel, attribute):
        return {0x187F: task.kind, 0x695: UsageTypeAI.VOLTAGE}[attribute].value

    def get_task_attribute_string(self, task, attribute):
        return {0x1276: "task", 0x1273: ",".join(task.channels)}[attribute]

    def get_read_attribute_string(self, task, attribute, size_hint=0):
        return {0x1823: ",".join(task.channels)}[attribute]

    def get_read_attribute_uint32(self, task, attribute):
        return {0x217B: len(task.channels), 0x217C: 1}[attribute]

    def get_write_attribute_uint32(self, task, attribute):
        return {0x217F: 1}[attribute]

    def get_timing_attribute_double(self, task, attribute):
        return {0x1344: task.rate}[attribute]

    def get_device_attribute_string(self, device_name, attribute):
        return {0x631: f"PCIe-{self.model}"}[attribute]

    def get_device_attribute_double(self, device_name, attribute):
        return MODELS[self.model][(0x298C, 0x298D, 0x2997).index(attribute)]

    def get_device_attribute_bool(self, device_name, attribute):
        return {0x298F: MODELS[self.model][3], 0x22CA: self.made_up}[attribute]

    def get_device_attribute_uint32(self, device_name, attribute):
        return {0x632: 0x1A2B3C}[attribute]


@contextmanager
def bead_scanner(true_lag, seed=0, **keys):
    """Yield ``(scanner, card)``: an NiScanner on beads, its mirrors ``true_lag`` µs late."""
    with FakeCard(beads(seed), true_lag).installed() as card:
        yield NiScanner(**SCANNER_KEYS | keys), card
