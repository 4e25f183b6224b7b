import tomllib

from softloop.release import RELEASE
from tests.support import ROOT


def test_the_release_number_is_the_packages():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == RELEASE
