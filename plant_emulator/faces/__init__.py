"""Faces make plants look like devices, each over its real protocol."""

from controller.registry import Registry
from plant_emulator.faces.base import Face

FACES: Registry[Face] = Registry(
    "emulator face",
    {
        "modbus_tcp": "plant_emulator.faces.modbus:ModbusTcpFace",
        "modbus_rtu": "plant_emulator.faces.modbus:ModbusRtuFace",
        "modbus_ascii": "plant_emulator.faces.modbus:ModbusAsciiFace",
        "opcua": "plant_emulator.faces.opcua:OpcUaFace",
        "arduino": "plant_emulator.faces.arduino:ArduinoFace",
        "firmata": "plant_emulator.faces.firmata:FirmataFace",
        "tclab": "plant_emulator.faces.tclab:TcLabFace",
        "gpio": "plant_emulator.faces.gpio:GpioFace",
        "ds18b20": "plant_emulator.faces.ds18b20:Ds18b20Face",
        "iio": "plant_emulator.faces.iio:IioFace",
        "text": "plant_emulator.faces.text:TextFace",
        "mqtt": "plant_emulator.faces.mqtt:MqttFace",
    },
    entry_points="softloop.faces",
)
