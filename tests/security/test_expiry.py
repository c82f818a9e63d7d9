"""A certificate that ends is named on both ends."""

import asyncio
import shutil
from datetime import timedelta

import pytest

from mgcc.controller.options import LoopOptions
from mgcc.controller.server import open_controller
from mgcc.controller.store.database import open_store
from mgcc.security import certificates
from mgcc.security.server import ServerSecurity
from tests.controller.harness import ANY_PORT, ISLAND, ScriptedPlanner, eventually, in_loop
from tests.support.commands import mgcc


@pytest.fixture
def issue(trial, tmp_path, monkeypatch):
    """Puts a certificate that lasts so many days into a copy of the trial's folders."""
    monkeypatch.setattr(certificates, "_CLOCK_SKEW", timedelta(days=10))
    authority = certificates.Authority(days=365)
    shutil.copytree(trial, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("ca.pem"):
        path.write_text(authority.certificate)
    begin = authority.expiry - timedelta(days=365)

    def issued(holder, days, **options):
        authority.expiry = begin + timedelta(days=days)
        pair = authority.issue(holder, **options)
        (tmp_path / holder / "key.pem").write_text(pair.key)
        (tmp_path / holder / "certificate.pem").write_text(pair.certificate)
        return tmp_path / holder

    return issued


@pytest.mark.parametrize(
    ("days", "words"), [(-2, "certificate has expired at"), (20, "certificate.pem expires on")]
)
@in_loop
async def test_the_controller_warns_of_its_certificate_and_a_client_names_it(
    issue, tmp_path, caplog, days, words
):
    security, viewer = ServerSecurity(issue("server", days, hosts=["127.0.0.1"])), issue("viewer", 300)
    with open_store(tmp_path / "store") as store:
        async with open_controller(
            [(ISLAND, ScriptedPlanner())],
            store,
            address=ANY_PORT,
            metrics_address=ANY_PORT,
            options=LoopOptions(),
            security=security,
        ) as bound:
            await eventually(lambda: "alert certificate_ending" in caplog.text)
            ran = await asyncio.to_thread(
                mgcc, "status", "--controller", bound.address, "--credentials", viewer
            )
    assert words in ran.out + ran.err
    assert ("certificate.pem expired on" in caplog.text) == (days < 0)


def test_a_client_names_its_own(issue):
    (viewer := issue("viewer", -2)).joinpath("token").unlink()
    ran = mgcc("status", "--credentials", viewer)
    assert (ran.status, "certificate.pem expired on" in ran.err) == (2, True)
