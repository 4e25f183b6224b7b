"""The systemd unit, the notifications that it waits for, and the limit on its restarts."""

import asyncio
import contextlib
import os
import re
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path

from controller.errors import BadInput, Failure
from softloop.config.model import Config

_GAVE_UP = 3  # the exit status that ends the restarts
_MOST_FAILED_RUNS, _FAILED_RUNS_WINDOW = 5, 3600.0
_UNIT = """\
[Unit]
Description=softloop {description}
Wants=network-online.target
After=network-online.target
# systemd would count starts by hand toward its limit, so softloop counts failed runs itself.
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
RuntimeDirectory=softloop/{name}
RuntimeDirectoryPreserve=restart
Environment=SOFTLOOP_FAILED_RUNS=/run/softloop/{name}/failed-runs
# Device passwords, as NAME=value lines.
EnvironmentFile=-/etc/softloop/{name}.env
LimitRTPRIO={priority}
LimitMEMLOCK=infinity
WatchdogSec=10
WatchdogSignal=SIGKILL
Restart=on-failure
RestartSec=5
# A bad file does not get better by trying again, and with 3 softloop has given up.
RestartPreventExitStatus=2 3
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


class GaveUp(Failure):
    """Starting again would only switch the outputs on and off once more."""


def unit_text(config: Config, user: str, state_dir: Path | None) -> str:
    name = re.sub(r"[^A-Za-z0-9_-]", "_", config.path.stem)
    state = state_dir.absolute() if state_dir else f"/var/lib/softloop/{name}"
    groups = {group for driver in config.drivers() for group in driver.user_groups}

    def command(verb: str) -> str:
        words = sys.executable, "-m", "softloop", verb, config.path.absolute(), "--state-dir", state
        return " ".join(_quoted(str(word)) for word in words)

    return _UNIT.format(
        description=re.sub(r"[^\w .-]", "_", config.name),
        run=command("run"),
        safe=command("safe"),
        user=user,
        groups=" ".join(sorted({"dialout", *groups})),
        name=name,
        priority=config.controller.priority,
    )


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise BadInput(f"{word!r} holds a control character, which a unit cannot")
    escaped = re.sub(r"([%$])", r"\1\1", re.sub(r'(["\\])', r"\\\1", word))
    return escaped if re.fullmatch(r"[\w/.-]+", word) else f'"{escaped}"'


def run_within_limit(run: Callable[[], None]) -> int:
    """The exit status of a run. Under the unit, it tells systemd when to stop restarting."""
    if not (name := os.environ.get("SOFTLOOP_FAILED_RUNS")):
        run()
        return 0
    record = Path(name)
    try:
        _count_start(record)
        run()
    except GaveUp as error:
        print(f"{error}. The service stays stopped until it is started by hand", file=sys.stderr)
        status = _GAVE_UP
    except BadInput:
        _forget(record)
        raise
    else:
        status = 0
    _forget(record)
    return status


def _count_start(record: Path) -> None:
    """A run counts as failed until it has ended well, since one that is killed can note nothing."""
    now, starts = time.monotonic(), []
    with contextlib.suppress(OSError, ValueError):
        starts = [at for at in map(float, record.read_text("ascii").split()) if at <= now]
    starts = [at for at in starts if now - at < _FAILED_RUNS_WINDOW]
    if len(starts) >= _MOST_FAILED_RUNS:
        raise GaveUp(f"{len(starts)} runs in a row have failed within an hour")
    with contextlib.suppress(OSError):
        record.write_text(" ".join(map(str, [*starts, now])), "ascii")


def _forget(record: Path) -> None:
    with contextlib.suppress(OSError):
        record.unlink()


def notify(state: str) -> None:
    if sys.platform == "linux" and (address := os.environ.get("NOTIFY_SOCKET")):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sink:
            sink.setblocking(False)
            sink.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def keep_notified() -> None:
    notify("READY=1")
    while timeout := int(os.environ.get("WATCHDOG_USEC", "0")):
        notify("WATCHDOG=1")
        await asyncio.sleep(timeout / 4e6)
