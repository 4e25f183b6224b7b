"""A controller that owes nothing to softloop: pymodbus and simple-pid. Arguments: port, kp, ki."""

import sys
import time

from pymodbus.client import ModbusTcpClient
from simple_pid import PID

port, kp, ki = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
client = ModbusTcpClient("127.0.0.1", port=port, timeout=30)
assert client.connect()
pid = PID(kp, ki, setpoint=40, output_limits=(0, 100), sample_time=None)
while True:
    level = client.read_input_registers(0).registers[0] / 100
    client.write_register(0, round(100 * pid(level)))
    time.sleep(0.02)
