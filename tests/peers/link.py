"""A network link to a port on loopback, which can be cut."""

import contextlib
import select
import socket
import threading


class Link:
    """While `is_cut` it closes every connection. While `is_mute` it leaves all open, and silent."""

    def __init__(self, port):
        self.is_cut = self.is_mute = self._is_over = False
        self._port, self._other_end = port, {}
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._thread = threading.Thread(target=self._carry)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_over = True
        self._thread.join()
        for end in (self._listener, *self._other_end):
            end.close()

    def _carry(self):
        while not self._is_over:
            ends = [] if self.is_mute else [self._listener, *self._other_end]
            for end in select.select(ends, [], [], 0.02)[0]:
                if end is self._listener:
                    self._join(end.accept()[0])
                elif end in self._other_end:
                    self._pass_on(end)
            while self.is_cut and self._other_end:
                self._part(next(iter(self._other_end)))

    def _join(self, near):
        with contextlib.suppress(OSError):
            if not self.is_cut:
                far = socket.create_connection(("127.0.0.1", self._port))
                self._other_end |= {near: far, far: near}
                return
        near.close()

    def _pass_on(self, end):
        with contextlib.suppress(OSError):
            if data := end.recv(65536):
                self._other_end[end].sendall(data)
                return
        self._part(end)

    def _part(self, end):
        for each in (end, self._other_end[end]):
            del self._other_end[each]
            each.close()
