"""The bytes of each request, beside those that pymodbus makes."""

import random
import struct

import pytest
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, bit_message, register_message

from io_drivers.modbus.messages import mask_write_request, read_request, write_request
from io_drivers.modbus.pool import framed

READS = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 16, 17, 123])
def test_requests_are_those_of_pymodbus(count):
    draw = random.Random(count)
    start = draw.randrange(65536 - count)
    words = [draw.choice([0, 1, draw.randrange(65536)]) for _ in range(count)]
    data, bits = struct.pack(f">{count}H", *words), [word != 0 for word in words]
    pairs = [
        *(
            (read_request(table, start, count), theirs(address=start, count=count))
            for table, theirs in READS.items()
        ),
        *(
            (
                write_request("coil", start, word.to_bytes(2), single=True),
                bit_message.WriteSingleCoilRequest(address=start, bits=[word != 0]),
            )
            for word in (0, 1, 256)
        ),
        (
            write_request("coil", start, data, single=False),
            bit_message.WriteMultipleCoilsRequest(address=start, bits=bits),
        ),
        (
            write_request("holding", start, data[:2], single=True),
            register_message.WriteSingleRegisterRequest(address=start, registers=words[:1]),
        ),
        (
            write_request("holding", start, data, single=False),
            register_message.WriteMultipleRegistersRequest(address=start, registers=words),
        ),
        (
            mask_write_request(start, 0x0106, 0x0102),
            register_message.MaskWriteRegisterRequest(start, 0xFEF9, 0x0102),
        ),
    ]
    framer = FramerSocket(DecodePDU(is_server=False))
    for ours, theirs in pairs:
        pdu = theirs.function_code.to_bytes() + theirs.x_encode()
        assert framed(ours.pdu, 247, 65000) == framer.encode(pdu, 247, 65000)
