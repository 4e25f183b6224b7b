"""A Modbus TCP device that notes when each request arrives. It shares no code with softloop."""

import contextlib
import socket
import socketserver
import struct
import sys
import threading
import time
from typing import NamedTuple

SAFE = 0.0
WATCHDOG = 2.0  # longer than softloop may take to go safe, so that it hides no failure
_SO_TIMESTAMPNS = 35  # Linux; the socket module lacks the name


class Exchange(NamedTuple):
    """One request. The times are in ns of the wall clock, which the kernel stamps with."""

    is_read: bool
    arrived: int
    handled: int
    answered: int


class Device(socketserver.ThreadingTCPServer):
    """A float valve at holding:0 behind a watchdog. Each float input follows it with a 1 s lag."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port = self.server_address[1]
        self.condition = "working"  # or "stall", or "cut off"
        self.writes = []  # (time, valve)
        self.exchanges = []
        self.level, self.read_at = 0.0, time.monotonic()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def answer(self, request):
        now = time.monotonic()
        if request[0] == 4:
            when, valve = self.writes[-1] if self.writes else (0.0, SAFE)
            valve = valve if now - when < WATCHDOG else SAFE
            self.level += (valve - self.level) * min(now - self.read_at, 1.0)
            self.read_at = now
            return bytes([4, 2 * request[4]]) + struct.pack(">f", self.level) * (request[4] // 2)
        self.writes.append((now, struct.unpack_from(">f", request, 6)[0]))
        return request[:5]


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if sys.platform == "linux":
            self.request.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, True)
        with contextlib.suppress(ConnectionError):
            while True:
                frame, stamps, *_ = self.request.recvmsg(300, 64)
                if not frame or self.server.condition == "cut off":
                    return
                if self.server.condition == "working":
                    self._serve(frame, stamps)

    def _serve(self, frame, stamps):
        arrived = handled = time.time_ns()
        if stamps:
            seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
            arrived = seconds * 10**9 + nanoseconds
        reply = self.server.answer(frame[7:])
        header = frame[:4] + struct.pack(">HB", len(reply) + 1, frame[6])
        self.server.exchanges.append(Exchange(frame[7] == 4, arrived, handled, time.time_ns()))
        self.request.sendall(header + reply)
