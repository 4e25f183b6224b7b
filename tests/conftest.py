import os

import pytest
from hypothesis import settings

from controller.clock import sharpen_clock

pytest_plugins = ["tests.leaks", "tests.platforms"]

sharpen_clock()  # as softloop's processes do, before any module keeps the coarse one

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_home(tmp_path_factory):
    """Nothing that a test stores lands in the user's own folders."""
    home = tmp_path_factory.mktemp("home")
    os.environ.update(XDG_STATE_HOME=str(home / "state"), XDG_CONFIG_HOME=str(home / "config"))
