import pytest

from tests.support.commands import mgcc


@pytest.fixture(autouse=True)
def _no_credentials_of_the_user(monkeypatch):
    for name in ("MGCC_TOKEN", "MGCC_CREDENTIALS", "MGCC_SERVER_CREDENTIALS"):
        monkeypatch.delenv(name, raising=False)


def make_trial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    assert mgcc("credentials", "island33", "--out", folder).status == 0
    return folder


@pytest.fixture(scope="session")
def trial(tmp_path_factory):
    return make_trial(tmp_path_factory)


@pytest.fixture(scope="session")
def stranger(tmp_path_factory):
    """Credentials from another authority."""
    return make_trial(tmp_path_factory)
