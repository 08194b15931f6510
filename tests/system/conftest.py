import os
from pathlib import Path

import pytest


def _place_named_by(variable):
    if variable not in os.environ:
        pytest.skip(f"{variable} names no empty place for the tests")
    return Path(os.environ[variable])


@pytest.fixture
def other_drive():
    return _place_named_by("TEST_OTHER_DRIVE")


@pytest.fixture
def share():
    return _place_named_by("TEST_SHARE")
