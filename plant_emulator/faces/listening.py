"""Finds a TCP port for a face."""

import logging
import os
import socket

from controller.errors import BadInput
from plant_emulator.faces.base import Place

log = logging.getLogger(__name__)


def listen(place: Place, port: int, device: str) -> socket.socket:
    """A listening socket on the file's port, or on a free one if the place allows that."""
    family = socket.AF_INET6 if ":" in place.host else socket.AF_INET
    try:
        return socket.create_server((place.host, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        problem = f"cannot emulate device {device} on {place.host} port {port}: {cause}"
    if not place.may_move:
        raise BadInput(
            f"{problem}. Stop the program that uses the port, or give the device a free one "
            "above 1023"
        )
    listener = socket.create_server((place.host, 0), family=family)
    log.warning("%s; using port %d", problem, listener.getsockname()[1])
    return listener
