"""One module or folder per protocol, each behind `controller.driver.Driver`."""

from typing import Any

from controller.driver import Driver
from controller.registry import Registry

DRIVERS: Registry[Driver[Any]] = Registry(
    "driver",
    {
        "modbus_tcp": "io_drivers.modbus.tcp:ModbusTcp",
        "modbus_rtu": "io_drivers.modbus.rtu:ModbusRtu",
        "modbus_ascii": "io_drivers.modbus.ascii:ModbusAscii",
        "opcua": "io_drivers.opcua.driver:OpcUa",
        "arduino": "io_drivers.arduino.driver:Arduino",
        "firmata": "io_drivers.firmata.driver:Firmata",
        "tclab": "io_drivers.tclab:TcLab",
        "gpio": "io_drivers.gpio:Gpio",
        "ds18b20": "io_drivers.ds18b20:Ds18b20",
        "iio": "io_drivers.iio.driver:Iio",
        "text": "io_drivers.text.driver:TextDevice",
        "mqtt": "io_drivers.mqtt.driver:Mqtt",
    },
    entry_points="softloop.drivers",
)
