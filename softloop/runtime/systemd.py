"""The systemd unit, and the notifications that it waits for."""

import asyncio
import contextlib
import os
import re
import socket
import sys
from pathlib import Path

from controller.errors import BadInput
from softloop.config.model import Config

_PIN_DRIVERS = ("gpio", "iio")
_UNIT = """\
[Unit]
Description=softloop {description}
Wants=network-online.target
After=network-online.target
# systemd would count starts by hand toward a limit, and refuse them.
StartLimitIntervalSec=0

[Service]
Type=notify
ExecStart={run}
# This follows every end: also a failed start, and the watchdog's, which kills all processes.
ExecStopPost={safe}
ExecReload=/bin/kill -HUP $MAINPID
User={user}
SupplementaryGroups={groups}
StateDirectory=softloop/{name}
StateDirectoryMode=0700
WorkingDirectory=/var/lib/softloop/{name}
Environment=XDG_CONFIG_HOME=/var/lib/softloop/{name}
# Device passwords, as NAME=value lines.
EnvironmentFile=-/etc/softloop/{name}.env
LimitRTPRIO={priority}
LimitMEMLOCK=infinity
WatchdogSec=10
WatchdogSignal=SIGKILL
Restart=on-failure
RestartSec=5
# A bad file does not get better by trying again.
RestartPreventExitStatus=2
# Every process gets SIGTERM and time to end. With "mixed", the death of the supervisor would have
# the scan killed before it has written the safe values.
KillMode=control-group
TimeoutStartSec=180
TimeoutStopSec=30
NoNewPrivileges=yes
ProtectSystem=full
PrivateTmp=yes

[Install]
WantedBy=multi-user.target
"""


def unit_text(config: Config, user: str, state_dir: Path | None) -> str:
    name = re.sub(r"[^A-Za-z0-9_-]", "_", config.path.stem)
    state = state_dir.absolute() if state_dir else f"/var/lib/softloop/{name}"
    uses_pins = any(device.settings.driver in _PIN_DRIVERS for device in config.devices.values())

    def command(verb: str) -> str:
        words = sys.executable, "-m", "softloop", verb, config.path.absolute(), "--state-dir", state
        return " ".join(_quoted(str(word)) for word in words)

    return _UNIT.format(
        description=re.sub(r"[^\w .-]", "_", config.name),
        run=command("run"),
        safe=command("safe"),
        user=user,
        groups="dialout gpio" if uses_pins else "dialout",
        name=name,
        priority=config.controller.priority,
    )


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise BadInput(f"{word!r} holds a control character, which a unit cannot")
    escaped = re.sub(r"([%$])", r"\1\1", re.sub(r'(["\\])', r"\\\1", word))
    return escaped if re.fullmatch(r"[\w/.-]+", word) else f'"{escaped}"'


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sink:
            sink.setblocking(False)
            sink.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def keep_notified() -> None:
    notify("READY=1")
    while timeout := int(os.environ.get("WATCHDOG_USEC", "0")):
        notify("WATCHDOG=1")
        await asyncio.sleep(timeout / 4e6)
