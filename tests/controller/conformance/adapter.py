"""All that the trials know of softloop's insides. It also serves release 0.2, for comparison."""

import inspect
import json
from functools import cache, lru_cache

import plant_emulator.plants  # noqa: F401 (it registers the block type `plant`)
import softloop
from controller.blocks import BLOCKS
from controller.checkpoint import Checkpoint, adopt, capture, is_latched
from controller.errors import BadInput, Failure
from controller.points import Refused

TYPES = tuple(BLOCKS.table)
IS_RELEASE_0_2 = "unclean" not in inspect.signature(adopt).parameters
_STORED_EVERY = 30.0

if IS_RELEASE_0_2:
    from controller.checkpoint import check_nothing_is_cut_short
else:
    from controller.trips import check_nothing_is_cut_short


@cache
def keys_of(kind):
    return frozenset(BLOCKS[kind].Settings.model_fields) - {"type"}


_loads = lru_cache(maxsize=8)(softloop.loads)


def is_valid(text):
    try:
        softloop.loads(text)
    except BadInput:
        return False
    return True


class Controller:
    """A program and its disk. The state is stored as seldom as the rules allow."""

    def __init__(self, text):
        self._config = _loads(text)
        self._program = self._config.program()
        self._latched = []
        self.store()

    def scan(self, readings, dt, failing):
        """Returns the outputs by name. `failing` says whose device is "lost", or "silent"."""
        program = self._program
        for output in program.outputs:
            output.write_failed = output.name in failing
            if not IS_RELEASE_0_2:
                output.write_pending = output.write_failed
                output.unconfirmed = failing.get(output.name) == "silent"
        values = program.step([readings[name] for name in self._config.inputs], dt)
        self._unstored_for += dt
        return dict(zip(self._config.outputs, values, strict=True))

    @property
    def is_due_to_store(self):
        if IS_RELEASE_0_2:
            return self._latched != self._latches() or self._unstored_for >= _STORED_EVERY
        return self._program.must_be_stored or self._unstored_for >= _STORED_EVERY

    def store(self):
        self._disk, self._unstored_for = self.state(), 0.0
        self._latched = IS_RELEASE_0_2 and self._latches()

    def state(self):
        return json.dumps(vars(capture(self._program)))

    def write(self, path, value):
        """False if it is refused."""
        try:
            self._program.apply(path, value)
        except Refused:
            return False
        return True

    def restart(self, after, stopped_for, unclean):
        """From what was stored last."""
        self._program = self._config.program()
        how = {} if IS_RELEASE_0_2 else {"unclean": unclean}
        age = self._unstored_for + stopped_for
        adopt(self._program, Checkpoint(**json.loads(self._disk)), after, age, **how)

    def reload(self, text):
        """False if it is refused."""
        try:
            config = _loads(text)
            program, saved = config.program(), Checkpoint(**json.loads(self.state()))
            check_nothing_is_cut_short(self._program, program, saved)
            adopt(program, saved, "scan")
        except (BadInput, Failure):
            return False
        self._config, self._program = config, program
        return True

    def _latches(self):
        return [is_latched(block) for block in self._program.blocks.values()]
