"""Debian's mosquitto on loopback, and its own clients to listen and to speak."""

import contextlib
import getpass
import json
import socket
import subprocess
import threading
from pathlib import Path

from tests.peers.programs import need
from tests.support import free_port, wait_until

MOSQUITTO = Path("/usr/sbin/mosquitto")


class Mosquitto(contextlib.ExitStack):
    """`settings` are lines of its file, and `login` the clients' arguments that go with them."""

    def __init__(self, folder, settings="allow_anonymous true", login=()):
        super().__init__()
        need(MOSQUITTO, "mosquitto_sub", "mosquitto_pub")
        self.port, self._file = free_port(), folder / "mosquitto.conf"
        self._file.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        self._client = ["-h", "127.0.0.1", "-p", str(self.port), *map(str, login)]
        self.callback(self.stop)
        self.start()

    def start(self):
        self.process = subprocess.Popen([MOSQUITTO, "-c", self._file], stderr=subprocess.DEVNULL)

        def listens():
            assert self.process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        wait_until(listens)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def publish(self, topic, content, *flags):
        text = content if isinstance(content, str) else json.dumps(content)
        subprocess.run(
            ["mosquitto_pub", *self._client, "-t", topic, "-m", text, *flags], check=True
        )

    def publish_lines(self, topic, lines):
        command = ["mosquitto_pub", *self._client, "-t", topic, "-l"]
        subprocess.run(command, input="\n".join(lines) + "\n", text=True, check=True)

    def listen(self, topic="#"):
        """Returns once the retained messages have come."""
        ready = f"ready/{free_port()}"
        command = ["mosquitto_sub", *self._client, "-t", topic, "-t", ready, "-F", "%j"]
        process = self.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        heard = Heard()
        reading = threading.Thread(
            target=lambda: [heard.append(json.loads(x)) for x in process.stdout]
        )
        reading.start()
        self.callback(reading.join)
        self.callback(process.kill)
        wait_until(lambda: heard.on(ready) or self.publish(ready, "?"))
        return heard


class Heard(list):
    def on(self, topic):
        """The payloads so far, as JSON where they are tables."""
        texts = [message["payload"] or "" for message in list(self) if message["topic"] == topic]
        return [json.loads(text) if text.startswith("{") else text for text in texts]

    def last(self, topic):
        return (self.on(topic) or [None])[-1]
