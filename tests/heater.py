"""A heater behind Modbus TCP that shares no code with softloop, and a file that controls it."""

import contextlib
import socketserver
import struct
import threading

from tests.support import wait_until

SAFE, FORCED, DRIVEN = 0, 5, 60

FILE = """
[controller]
period = "50ms"
realtime = false
[devices.rig]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {port}
timeout = 2
[inputs.temperature]
device = "rig"
address = "input:0"
type = "uint16"
range = [0, 400]
[outputs.heater]
device = "rig"
address = "holding:0"
type = "uint16"
source = "cut_out"
safe = 0
hold = 0.1
[blocks.loop]
type = "pid"
pv = "temperature"
setpoint = 50
kc = 2
ti = 0.2
limits = [10, 60]
initial_output = 60
[blocks.cut_out]
type = "interlock"
input = "loop"
force = 5
hold = 60
when.hot = "temperature > 90"
"""


class Heater(socketserver.ThreadingTCPServer):
    """It has no watchdog, so what softloop leaves on stays on."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), _Connection)
        self.text = FILE.format(port=self.server_address[1])
        self.temperature = 20
        self.registers = {0: SAFE}
        self.writes = []  # to holding:0
        self.refuses = False
        self.on_write = lambda value: None
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    @property
    def power(self):
        return self.registers[0]

    def wait_for(self, power):
        wait_until(lambda: self.power == power, what=f"the heater to be at {power}")

    def trip(self):
        """Overheat until the interlock acts, then cool, so that only its latch holds it."""
        self.wait_for(DRIVEN)
        self.temperature = 95
        self.wait_for(FORCED)
        self.temperature = 20

    def answer(self, request):
        function, address, word = struct.unpack_from(">BHH", request)
        if function in (3, 4):
            value = self.temperature if function == 4 else self.registers.get(address, 0)
            return bytes([function, 2 * word]) + struct.pack(">H", value) * word
        if self.refuses:
            return bytes([function | 0x80, 4])
        self.registers[address] = word if function == 6 else struct.unpack_from(">H", request, 6)[0]
        if address == 0:
            self.writes.append(self.power)
            self.on_write(self.power)
        return request[:5]


class _Connection(socketserver.StreamRequestHandler):
    def handle(self):
        with contextlib.suppress(ConnectionError):
            while len(header := self.rfile.read(7)) == 7:
                reply = self.server.answer(self.rfile.read(header[5] - 1))
                self.wfile.write(header[:4] + struct.pack(">HB", len(reply) + 1, header[6]) + reply)
