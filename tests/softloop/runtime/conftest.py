import pytest

from tests.heater import Heater


@pytest.fixture
def heater():
    with Heater() as device:
        yield device
