"""Fake PI and Zaber controllers: line servers on loopback, with axes that take time to move."""

import socket
import socketserver
import threading
import time
from contextlib import suppress


class Axis:
    """Moves at ``speed`` units a second, and ends ``error`` away from its target."""

    def __init__(self, position, speed):
        self.speed, self.error = speed, 0.0
        self._start = self._end = position
        self._since = 0.0

    def position(self):
        gone = self.speed * (time.monotonic() - self._since)
        if gone >= abs(self._end - self._start):
            return self._end
        return self._start + (gone if self._end > self._start else -gone)

    def moving(self):
        return self.position() != self._end

    def go(self, target):
        self._start, self._since = self.position(), time.monotonic()
        self._end = target + self.error

    def halt(self):
        self._start = self._end = self.position()


class LineServer:
    """Answers each line with ``answer(line)``, while used as a context manager."""

    def __init__(self):
        self.received, self.silent, self._clients = [], False, []
        fake = self

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self):
                fake._clients.append(self.request)
                with suppress(OSError):
                    for line in self.rfile:
                        self.wfile.write(fake.reply(line))

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self.keys = {"host": "127.0.0.1", "port": self._server.server_address[1]}

    def reply(self, line):
        self.received.append(text := line.decode().strip())
        return b"" if self.silent else self.answer(text).encode("cp1252")

    def hang_up(self):
        while self._clients:
            with suppress(OSError):
                self._clients.pop().shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self.hang_up()
        self._server.server_close()


class FakePi(LineServer):
    """A GCS 2.0 controller with one axis, Z, whose servo is off as after power-up."""

    def __init__(self, travel=400.0, unit="µm"):
        super().__init__()
        self.travel, self.unit = travel, unit
        self.axis = Axis(travel / 4, speed=50 * travel)
        self.servo, self.error = False, 0

    def answer(self, line):
        command, *arguments = line.split()
        if command == "ERR?":
            error, self.error = self.error, 0
            return f"{error}\n"
        general = {
            "CSV?": "2.0",
            "SAI?": "Z",
            "*IDN?": "(c)2020 Physik Instrumente (PI) GmbH & Co. KG, E-709.CRG, 0120000000, 1.0",
            "HLP?": "Commands: \nMOV - move \nPUN? - unit \nend of help",
        }
        if command in general:
            return general[command] + "\n"
        of_axis = {
            "POS?": self.axis.position(),
            "ONT?": int(self.servo and not self.axis.moving()),
            "SVO?": int(self.servo),
            "TMN?": 0.0,
            "TMX?": self.travel,
            "PUN?": self.unit,
        }
        if command in of_axis:
            return f"Z={of_axis[command]}\n"
        self.error = self._obey(command, arguments) or self.error
        return ""

    def _obey(self, command, arguments):
        match command, arguments:
            case "STP", []:
                self.axis.halt()
                return 10
            case "SVO", ["Z", state]:
                self.servo = state == "1"
            case "MOV", ["Z", target]:
                if not self.servo:
                    return 5
                if not 0 <= float(target) <= self.travel:
                    return 7
                self.axis.go(float(target))
            case _:
                return 2
        return 0


class FakeZaber(LineServer):
    """Device 1 of an ASCII chain, with axes 1 and 2. Positions are microsteps."""

    MICROSTEP = 0.15625
    TRAVEL = 640_000

    def __init__(self):
        super().__init__()
        self.axes = {number: Axis(self.TRAVEL // 2, speed=1e7) for number in "12"}
        self.flag = "--"
        self.identity = {"device.id": 30222, "system.serial": 98765}
        #: If set, a move raises the stall flag just after it was accepted.
        self.stalls = self._stalling = False

    def answer(self, line):
        device, number, message, *words = line.removeprefix("/").partition(":")[0].split()
        if int(device) != 1:
            return ""
        if self._stalling:
            self.flag, self._stalling = "FS", False
        axis = self.axes.get(number)
        data = self._obey(axis, words) if axis or number == "0" else "BADAXIS"
        verdict = "RJ" if str(data).startswith("BAD") else "OK"
        status = "BUSY" if axis and axis.moving() else "IDLE"
        return f"@01 {number} {message} {verdict} {status} {self.flag} {data}\r\n"

    def _obey(self, axis, words):
        settings = {"limit.min": 0, "limit.max": self.TRAVEL, **self.identity}
        match words:
            case ["get", "pos"]:
                return round(axis.position())
            case ["get", setting] if setting in settings:
                return settings[setting]
            case ["warnings", *clear]:
                flag = self.flag
                if clear and flag.startswith("F"):
                    self.flag = "--"
                return "00" if flag == "--" else f"01 {flag}"
            case ["move", "abs", target]:
                if self.flag == "WR" or not 0 <= int(target) <= self.TRAVEL:
                    return "BADDATA"
                axis.go(int(target))
                self._stalling = self.stalls
            case ["stop"]:
                axis.halt()
            case [_, *_]:
                return "BADCOMMAND"
        return 0
