import pytest

from tests.controller.rough_coupled import check


@pytest.mark.parametrize("seed", range(12))
def test_a_rough_run_keeps_its_limits_and_comes_back_to_the_clean_one(seed):
    check(seed)
