import os
from pathlib import Path

import pytest

from tests.cluster import scenarios


@pytest.fixture(scope="module", autouse=True)
def _test_problems_importable():
    """Child processes and Ray's workers load tests.search.problems by name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session")
def in_process():
    return scenarios.fingerprints(None)
