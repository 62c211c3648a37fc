"""What a test does when a program or data that it needs is not there."""

import pytest
from environments import under_ci


def missing(what):
    """Skips on a developer's machine. CI installs everything, so there it is a failure."""
    if under_ci():
        pytest.fail(what)
    pytest.skip(what)
