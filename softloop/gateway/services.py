"""What the OPC UA server and the web server are both given."""

from dataclasses import dataclass

from softloop.gateway.access import Logins
from softloop.gateway.alarms.journal import Journal
from softloop.gateway.autotune import Autotuner
from softloop.gateway.hub import Hub
from softloop.storage.folder import StateFolder


@dataclass(frozen=True)
class Services:
    hub: Hub
    folder: StateFolder
    logins: Logins
    autotuner: Autotuner
    journal: Journal
