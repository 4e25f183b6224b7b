"""A reload, from the edited file to its record in the audit log and the history."""

import asyncio
import itertools
import logging
import re
import time

from controller.errors import BadInput, Failure
from controller.user_code import without_user_code
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.runtime.messages import (
    GATEWAY,
    SCAN,
    TRIAL,
    NotSwapped,
    Reloaded,
    ReloadRecord,
    StartTrial,
    Swap,
    Swapped,
)
from softloop.runtime.reloading import CODE_TIMEOUT, check_reloadable, describe_changes
from softloop.runtime.supervision.children import Children
from softloop.runtime.tasks import first_of, in_own_thread

log = logging.getLogger(__name__)


class Reloader:
    """Holds the file and the users' code that are running."""

    def __init__(self, config: Config, children: Children) -> None:
        self.config = self._first = config
        self.code: dict[str, bytes] = {}
        self.unrecorded: dict[int, ReloadRecord] = {}
        self._children = children
        self._numbers = itertools.count()
        self._turn = asyncio.Lock()
        self._answer: asyncio.Future[Swapped | NotSwapped] | None = None

    async def reload(self, who: str) -> Reloaded:
        async with self._turn:
            try:
                config, waiting, changes = await in_own_thread(self._read)
                await self._try_code(config)
                swapped = await self._swap(config)
            except (BadInput, Failure, OSError) as error:
                # The cause may quote a broken line, in which no pattern finds a password's end.
                cause = re.sub(r"(?s)(\bpassword[\"']?\s*=).*", r"\1 ...", str(error))
                log.error("not reloaded: %s", cause)
                self._record(who, cause, [], [])
                return Reloaded(1 if isinstance(error, Failure) else 2, [f"not reloaded: {cause}"])
            changes += [
                f"{path}: edited"
                for path, text in swapped.code.items()
                if self.code.get(path, text) != text
            ]
            waiting += swapped.waiting
            self.config, self.code = config, swapped.code
            self._record(who, "", changes, waiting)
            later = [f"{key} takes effect after a restart" for key in waiting]
            lines = [f"reloaded {config.path}", *changes, *swapped.notes, *later]
            for line in lines:
                log.info("%s", line)
            return Reloaded(0, lines)

    def answered(self, answer: Swapped | NotSwapped) -> None:
        if self._answer is not None and not self._answer.done():
            self._answer.set_result(answer)

    def _read(self) -> tuple[Config, list[str], list[str]]:
        with without_user_code():
            config = load(self.config.path)
        return config, check_reloadable(self._first, config), describe_changes(self.config, config)

    async def _try_code(self, config: Config) -> None:
        if not any(block.RUNS_USER_CODE for block in config.blocks.values()):
            return
        trial = await self._children.spawn(TRIAL, lambda _: None)
        try:
            trial.start(StartTrial(config.text))
            await trial.reaches(trial.attached)
            if await trial.reaches(trial.running, CODE_TIMEOUT):
                return
            if trial.ended.done():
                raise trial.error or BadInput("the code of a python block ended its process")
            raise BadInput(f"the code of a python block did not load within {CODE_TIMEOUT:g} s")
        finally:
            await trial.kill()

    async def _swap(self, config: Config) -> Swapped:
        scan = self._children.latest(SCAN)
        if scan is None or not scan.running.done():
            raise Failure("the scan is starting")
        self._answer = asyncio.get_running_loop().create_future()
        scan.send(Swap(config.text))
        await first_of(self._answer, scan.ended)
        if self._answer.cancel():
            raise Failure("the scan ended meanwhile")
        if isinstance(answer := self._answer.result(), NotSwapped):
            raise (BadInput if answer.is_bad_input else Failure)(answer.cause)
        return answer

    def _record(self, who: str, refusal: str, changes: list[str], waiting: list[str]) -> None:
        record = ReloadRecord(next(self._numbers), time.time(), who, refusal, changes, waiting)
        self.unrecorded[record.number] = record
        self._children.send(GATEWAY, record)
