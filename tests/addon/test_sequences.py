"""A few of the random sequences. `scripts/benchmark sequences` runs 500."""

import pytest
import random_sequences


@pytest.mark.parametrize("seed", [0, 20, 26, 95, 98])
def test_a_random_sequence(seed, tmp_path):
    random_sequences.check(seed, tmp_path)
