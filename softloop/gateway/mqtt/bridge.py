"""Keeps a session with the broker, publishes through it, and applies its commands."""

import asyncio
import contextlib
import json
import logging
import time
from collections import deque

from controller.driver import DeviceError
from controller.point_table import find_point
from controller.points import Refused
from io_drivers.mqtt.session import BrokerSession, Message
from softloop.config.listed_paths import MOST_PATHS
from softloop.config.mqtt import MqttSettings
from softloop.gateway.allowance import Allowance
from softloop.gateway.bridges import good_sample
from softloop.gateway.hub import MAX_ITEMS, Hub
from softloop.gateway.listed_writes import MOST_PER_SECOND, ListedWrites
from softloop.gateway.mqtt.commands import CLOCK_SLACK, Commands
from softloop.gateway.mqtt.discovery import Discovery

log = logging.getLogger(__name__)

REFRESH_EVERY = 30.0
EXPIRY = 75  # of a retained value
MOST_MESSAGES_PER_SECOND = 1000

_TIMEOUT = 10.0
_LAST_WORDS_WITHIN = 2.0
_FIRST_RETRY, _SLOWEST_RETRY = 0.25, 2.0
_LOOK_EVERY = 0.25
_BATCH = 50


class Bridge:
    def __init__(self, hub: Hub, settings: MqttSettings) -> None:
        self._hub, self._settings = hub, settings
        root, name = settings.root(hub.config.name), hub.config.name
        if hub.emulated:  # it must not pass for the rig, nor take the rig's commands
            root, name = f"{root}/emulated", f"{name} (emulated)"
        self._root = root
        self._writes = ListedWrites(hub, "MQTT", settings.writable)
        self._commands = Commands(settings.bare_commands)
        # By path, so that a constant writer leaves others their results. "" is for the unlisted.
        self._results = {path: Allowance(2 * MOST_PER_SECOND) for path in (*settings.writable, "")}
        self._waiting: asyncio.Queue[Message] = asyncio.Queue(MAX_ITEMS)
        self._discovery: Discovery | None = None
        if settings.home_assistant:
            self._discovery = Discovery(settings.discovery_prefix, root, name, settings.writable)
        self._session: BrokerSession | None = None
        self._paths: list[str] = []
        self._entities: dict[str, str] = {}
        self._leftovers: deque[str] = deque(maxlen=2 * MOST_PATHS)  # retained topics to clear
        self._sent: dict[str, object] = {}  # by topic, in this session
        self._sent_at: dict[str, float] = {}
        self._has_new_layout, self._is_closing = True, False
        hub.on.layout.append(lambda: setattr(self, "_has_new_layout", True))

    async def run(self) -> None:
        # By then, any command that the gateway before this one took counts as old.
        await asyncio.sleep(2 * CLOCK_SLACK)
        pause, problem = _FIRST_RETRY, ""
        while not self._is_closing:
            session = BrokerSession(self._settings, _TIMEOUT, self._receive)
            try:
                await self._begin(session)
                log.info("MQTT: publishing under %s/ to %s", self._root, session)
                pause, problem = _FIRST_RETRY, ""
                await self._serve(session)
            except Exception as error:  # whatever a broker does, it costs only its messages
                if str(error) != problem and not self._is_closing:
                    log.warning("MQTT: %s", error, exc_info=not isinstance(error, DeviceError))
                problem = str(error)
            finally:
                self._session = None
                session.close()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _SLOWEST_RETRY)

    async def close(self) -> None:
        """Leave every value bad. The will says the same of them all, should this fail."""
        self._is_closing = True
        if session := self._session:
            with contextlib.suppress(DeviceError, TimeoutError):
                async with asyncio.timeout(_LAST_WORDS_WITHIN):
                    await self._publish_news(session)
            session.close()

    async def _begin(self, session: BrokerSession) -> None:
        root, discovery = self._root, self._discovery
        await session.open(will=(f"{root}/status", "offline"))
        self._sent.clear()
        self._commands.begin_session()
        self._session = session
        refused = await session.subscribe([f"{root}/set/+"], shows_retain=True)
        others = [discovery.birth_topic, discovery.own_topics] if discovery else []
        refused += await session.subscribe([f"{root}/status", *others])
        if refused:
            log.warning("MQTT: %s does not let us read %s", session, ", ".join(refused))

    async def _serve(self, session: BrokerSession) -> None:
        obeying = asyncio.create_task(self._obey(session))
        try:
            while not obeying.done():
                await self._publish_news(session)
                await asyncio.sleep(min(self._settings.interval, _LOOK_EVERY))
            obeying.result()
        finally:
            obeying.cancel()
            while not self._waiting.empty():
                self._waiting.get_nowait()

    async def _publish_news(self, session: BrokerSession) -> None:
        """The broker must take each batch before the next, so nothing piles up."""
        self._follow_the_layout()
        while self._leftovers:
            session.publish(self._leftovers.popleft(), "", retain=True)
        for topic, text in list(self._entities.items()):
            if self._sent.get(topic) != text:
                self._sent[topic] = text
                session.publish(topic, text, retain=True)
        count = 0
        for path in self._paths:
            count += self._publish_value(session, path)
            if count == _BATCH:
                await asyncio.sleep(count / MOST_MESSAGES_PER_SECOND)
                await session.round_trip()
                count = 0
        alarms = {"alarms": [entry.public() for entry in self._hub.alarms.entries()]}
        if self._is_due(topic := f"{self._root}/alarms", alarms):
            self._publish_state(session, topic, alarms)
        status = "online" if self._hub.is_live() and not self._is_closing else "offline"
        if self._sent.get(topic := f"{self._root}/status") != status:
            self._sent[topic] = status
            session.publish(topic, status, retain=True)
        await asyncio.sleep(count / MOST_MESSAGES_PER_SECOND)
        await session.round_trip()

    def _publish_value(self, session: BrokerSession, path: str) -> bool:
        topic = f"{self._root}/value/{path}"
        sample = None if self._is_closing else good_sample(self._hub, path)
        value, when = (sample.value, sample.time) if sample else (None, self._hub.now())
        if not self._is_due(topic, value):
            return False
        quality = "bad" if value is None else "good"
        self._publish_state(session, topic, {"value": value, "quality": quality, "time": when})
        return True

    def _is_due(self, topic: str, state: object) -> bool:
        """A value that turns bad does not wait for the interval."""
        now = time.monotonic()
        if topic in self._sent:
            age, has_changed = now - self._sent_at[topic], state != self._sent[topic]
            least = 0.0 if state is None else self._settings.interval
            if age < (least if has_changed else REFRESH_EVERY):
                return False
        self._sent[topic], self._sent_at[topic] = state, now
        return True

    def _publish_state(self, session: BrokerSession, topic: str, content: object) -> None:
        """Retained only where it can expire, or a dead controller's values would stay good."""
        expiry = EXPIRY if session.is_version_5 else 0
        session.publish(topic, json.dumps(content), retain=bool(expiry), expiry=expiry)

    def _follow_the_layout(self) -> None:
        """Only once every path exists, or Home Assistant would be told to forget some."""
        hub = self._hub
        is_whole = hub.is_live() and (hub.is_live("plant") or not hub.emulated)
        if not (self._has_new_layout and is_whole):
            return
        points, self._has_new_layout = hub.points, False
        paths = self._settings.paths(points)[:MOST_PATHS]
        gone = [path for path in self._paths if path not in points]  # these stay, as bad
        self._paths = [*paths, *gone][:MOST_PATHS]
        if self._discovery:
            entities = self._discovery.messages(points[path] for path in paths)
            for topic in self._entities.keys() - entities.keys():
                self._leftovers.append(topic)
                self._sent.pop(topic, None)
            self._entities = entities

    def _receive(self, message: Message) -> None:
        topic, status = message.topic, f"{self._root}/status"
        if topic.startswith(f"{self._root}/set/"):
            with contextlib.suppress(asyncio.QueueFull):
                self._waiting.put_nowait(message)
        elif topic == status:
            # The will of an earlier session can come after this one has begun.
            if message.payload != b"online" and self._sent.get(status) == "online":
                del self._sent[status]
        elif self._discovery and topic == self._discovery.birth_topic:
            if message.payload == b"online":
                for each in self._sent_at:
                    self._sent_at[each] -= REFRESH_EVERY
        elif message.is_retained and message.payload:
            self._follow_the_layout()
            if self._entities and topic not in self._entities:
                self._leftovers.append(topic)

    async def _obey(self, session: BrokerSession) -> None:
        """All that wait go in one write, since the answer to a change waits for a scan."""
        while True:
            messages = [await self._waiting.get()]
            messages += [self._waiting.get_nowait() for _ in range(self._waiting.qsize())]
            paths = [message.topic.rpartition("/")[2][:200] for message in messages]
            values = list(map(self._value_of, paths, messages))
            commands = list(zip(paths, values, strict=True))
            requests = [[item] for item in commands if not isinstance(item[1], Refused)]
            answers = iter(await self._writes.write(requests, self._settings.host))
            for path, value in commands:
                refusal = value if isinstance(value, Refused) else next(answers)
                if self._results.get(path, self._results[""]).take():
                    result = {"path": path, "ok": not refusal, "error": refusal and str(refusal)}
                    session.publish(f"{self._root}/result", json.dumps(result))

    def _value_of(self, path: str, message: Message) -> object:
        """Or the command's refusal."""
        try:
            self._writes.check_listed(path)
            value = self._commands.value_of(path, message)
            return find_point(self._hub.points, path, suggest=False).from_text(value)
        except Refused as refusal:
            shown = message.payload[:80].decode(errors="replace")
            return self._writes.refuse(path, shown, self._settings.host, refusal)
