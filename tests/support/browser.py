"""Headless Chromium, with loopback as its only network.

found = inspect_pages([html], "page => page.title", tmp_path)
"""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from urllib.parse import unquote

import pytest

from tests.support.network import confined

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def run_chromium(*arguments):
    """One start with a fresh profile; returns what it prints."""
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = confined([CHROMIUM, *_FLAGS, *as_root, f"--user-data-dir={profile}", *arguments])
        run = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
    assert run.returncode == 0, run.stderr
    return run.stdout


def inspect_pages(pages, function, folder, width_px=1200):
    """What a JavaScript function returns for each page's rendered document, from one browser start.

    Each page has a frame of its own, in which its Content-Security-Policy holds.
    """
    frames = "".join(f'<iframe width={width_px} srcdoc="{html.escape(page)}"></iframe>' for page in pages)
    script = f"""onload = () => {{
        const pages = [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument);
        let found;
        try {{ found = pages.map({function}); }} catch (error) {{ found = String(error); }}
        document.body.textContent = "found:" + encodeURIComponent(JSON.stringify(found));
    }}"""
    holder = folder / "holder.html"
    holder.write_text(f'<!doctype html><meta charset="utf-8"><script>{script}</script>{frames}', "utf-8")
    printed = run_chromium("--dump-dom", holder.as_uri())
    found = json.loads(unquote(re.search(r"<body>found:([^<]*)", printed)[1]))
    assert isinstance(found, list), found
    return found
