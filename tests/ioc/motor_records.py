"""An IOC of caproto motor records. Run as ``python -m tests.ioc.motor_records``.

Like the real record, they lower DMOV while the put is processed; like caproto's example, they
enforce no limits. A put completes at once.
"""

import asyncio
import logging
import math
import socket
import sys

from caproto import AlarmSeverity, AlarmStatus
from caproto.asyncio.server import Context
from caproto.server import PVGroup, pvproperty

#: Name: unit, limits and speed in that unit.
RECORDS = {
    "um": ("um", -100, 400, math.inf),
    "mm": ("mm", -0.057, 25, math.inf),
    "nm": ("nm", 0, 0, math.inf),
    "slow": ("um", -100, 400, 20),
    "deg": ("deg", 0, 360, math.inf),
}
STICKY = 77.0  # a motor stops one unit short of here
ALARMING = 66.0  # and raises an alarm here


class Motor(PVGroup):
    motor = pvproperty(value=0.0, name="", record="motor", precision=3)

    def __init__(self, prefix, unit, low, high, speed):
        super().__init__(prefix)
        self._setup, self._speed, self._task = (unit, low, high), speed, None

    @motor.startup
    async def motor(self, instance, _):
        fields = instance.field_inst
        unit, low, high = self._setup
        await fields.engineering_units.write(unit)
        await fields.user_low_limit.write(low)
        await fields.user_high_limit.write(high)
        await fields.done_moving_to_value.write(1)

    @motor.putter
    async def motor(self, instance, target):
        if self._task is not None:
            self._task.cancel()
        await instance.field_inst.stop.write(0)
        await instance.field_inst.done_moving_to_value.write(0)
        self._task = asyncio.create_task(self._travel(instance.field_inst, target))

    async def _travel(self, fields, target):
        end, readback = target - (target == STICKY), fields.user_readback_value
        while readback.value != end and not fields.stop.value:
            await asyncio.sleep(0.001 if math.isinf(self._speed) else 0.02)
            gap, step = end - readback.value, 0.02 * self._speed
            await readback.write(
                end if abs(gap) <= step else readback.value + math.copysign(step, gap)
            )
        alarm = target == ALARMING
        await self.motor.alarm.write(
            status=AlarmStatus.STATE * alarm, severity=AlarmSeverity.MAJOR_ALARM * alarm
        )
        await fields.done_moving_to_value.write(1)


class Server(Context):
    async def tcp_handler(self, client, address):
        # As in a real IOC. Nagle's algorithm would add 40 ms to many replies.
        client.writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await super().tcp_handler(client, address)


async def announce(_):
    await asyncio.sleep(0.1)  # after the records' own start-up
    print("IOC ready", flush=True)


async def main(prefix):
    motors = [Motor(prefix + name, *setup) for name, setup in RECORDS.items()]
    pvdb = {name: pv for motor in motors for name, pv in motor.pvdb.items()}
    await Server(pvdb, ["127.0.0.1"]).run(startup_hook=announce)


if __name__ == "__main__":
    logging.getLogger("caproto").setLevel(logging.CRITICAL)
    asyncio.run(main(sys.argv[1]))
