import pytest

from tests.panel.helpers import grid_frame


@pytest.fixture
def frame():
    return grid_frame()
