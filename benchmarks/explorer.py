"""Frames that Chromium decodes while the default model plays: python benchmarks/explorer.py"""

import sys
import time
from pathlib import Path
from typing import Any

from report import Report

sys.path.append(str(Path(__file__).parent.parent))
from tests.support.browsing import Tab, chromium, served

SECONDS = 15


def frames_per_second(tab: Any) -> float:
    tab.press("Play")
    tab.page.evaluate("window.shown = 0")
    time.sleep(SECONDS)
    frames = tab.page.evaluate("window.shown")
    tab.press("Pause")
    return frames / SECONDS


if __name__ == "__main__":
    with served() as (address, _), chromium() as browser:
        tab = Tab(browser.new_context(viewport={"width": 1280, "height": 720}), address)
        tab.see("step 0")
        tab.page.evaluate(
            "document.addEventListener('load', event => window.shown += "
            "event.target == document.querySelector('.ad-panel img'), true)"
        )
        early = frames_per_second(tab)
        tab.choose("Steps a frame", "50")
        tab.play_to(2000)
        tab.choose("Steps a frame", "1")
        late = frames_per_second(tab)
    report = Report()
    report.add("explorer: frames a second from the start", early, least=5)
    report.add("explorer: frame rate after 2,000 steps against that", late / early, least=1)
    report.finish()
