"""A served page in real Chromium, shared by the browser tests and the explorer's benchmark."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request

from ad_mesa.explorer.serving import environment

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


def chromium_path():
    names = ["chromium", "chromium-browser", "google-chrome"]
    return os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, names)), None)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def served(*arguments, script=None):
    """`ad-mesa app ARGUMENTS`, or else `solara run SCRIPT`. Gives the address and the process."""
    port = free_port()
    if script is None:
        command, settings = ["ad_mesa", "app", *arguments], {}
    else:
        command = [
            "solara",
            "run",
            str(script),
            "--host",
            "127.0.0.1",
            "--production",
            "--no-check-version",
        ]
        settings = environment()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", *command, "--no-open", "--port", str(port)],
            env={**os.environ, **settings},
            stdout=log,
            stderr=log,
        )
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            while True:
                with contextlib.suppress(OSError), direct.open(f"http://127.0.0.1:{port}/readyz"):
                    break
                assert process.poll() is None, log.seek(0) or log.read()
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}", process
        finally:
            process.kill()
            process.wait()
        log.seek(0)
        assert "Traceback" not in (text := log.read()), text


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=FLAGS)
        yield browser
        browser.close()


class Tab:
    """A page that notes console errors, and refuses and notes requests to anywhere else."""

    def __init__(self, context, address):
        self.page, self.faults = context.new_page(), []
        self.page.set_default_timeout(120_000)
        self.page.on(
            "console", lambda m: m.type == "error" and self.faults.append(f"{m.text} {m.location}")
        )
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.route(lambda url: not url.startswith(address), self._refuse)
        self.page.goto(address)

    def _refuse(self, route):
        self.faults.append(f"outside request: {route.request.url}")
        route.abort()

    def press(self, label):
        self.page.get_by_role("button", name=label, exact=True).click()

    def choose(self, label, option):
        self.page.locator(".v-select", has=self.page.get_by_text(label, exact=True)).click()
        menu = self.page.locator(".menuable__content__active")
        menu.wait_for()
        while not menu.get_by_text(option, exact=True).count():  # a long list comes as it scrolls
            menu.evaluate("list => list.scrollBy(0, 200)")
        menu.get_by_text(option, exact=True).click()
        menu.wait_for(state="detached")

    def type(self, parameter, text):
        self.page.locator(f".ad-parameter-{parameter} .v-text-field input").fill(text)

    def see(self, text):
        self.page.get_by_text(text).first.wait_for()

    def screenshot(self, path):
        size = self.page.viewport_size
        height = self.page.evaluate("document.querySelector('.ad-page').scrollHeight")
        self.page.set_viewport_size({**size, "height": height})
        self.page.screenshot(path=path)
        self.page.set_viewport_size(size)

    def step(self):
        return int(self.page.locator(".ad-status").inner_text().split()[1].replace(",", ""))

    def wait_for_step(self, step):
        self.page.wait_for_function(
            "n => +document.querySelector('.ad-status')"
            "?.innerText.split(' ')[1]?.replace(',', '') >= n",
            arg=step,
        )

    def play_to(self, step):
        self.press("Play")
        self.wait_for_step(step)
        self.press("Pause")
        self.page.get_by_role("button", name="Play", exact=True).wait_for()
