from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def domains():
    return Path(__file__).parent.parent / "pipelines" / "domains"
