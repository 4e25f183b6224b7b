"""A quick share of scripts/rough_world.py."""

import pytest

from tests.controller.rough_world import check


@pytest.mark.parametrize("seed", [*range(60), 499, 687])
def test_a_rough_run_keeps_its_limits_and_comes_back_to_the_clean_one(seed):
    check(seed)
