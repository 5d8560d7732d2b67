"""The report in a real browser, on a desk and on a phone."""

import json
import os
import re
import shutil
import subprocess
from html import escape
from pathlib import Path

import pytest

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="needs Chromium on PATH")]

# The page itself may run no script, so the one that holds it in a frame takes the measurements.
MEASURE = """
<script>
const measure = frame => {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  const top = element => element.getBoundingClientRect().top;
  return {
    overflow: Math.max(...all("html, .scroll").map(box => box.scrollWidth - box.clientWidth)),
    images: all("img").map(image => [image.naturalWidth, image.width]),
    captions: all("figcaption").map(caption => caption.textContent),
    figure_leads: top(all("figure")[0]) < top(all("table")[0]),
  };
};
const frames = () => [...document.querySelectorAll("iframe")];
onload = () => { document.title = JSON.stringify(frames().map(measure)); };
</script>
"""


def measured(page, widths, folder):
    frames = (f'<iframe style="width: {w}px" srcdoc="{escape(page)}"></iframe>' for w in widths)
    (folder / "frames.html").write_text("<meta charset=utf-8>" + "".join(frames) + MEASURE, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync hide-scrollbars dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'data'}"]
    shown = subprocess.run(
        [*line, (folder / "frames.html").as_uri()], capture_output=True, timeout=120
    )
    return json.loads(re.search("<title>(.*?)</title>", shown.stdout.decode())[1])


def test_a_fit_leads_with_its_free_run_and_fits_both_screens(run, tmp_path):
    run("fit tank.toml log.csv --free q --profile --validate 25% --report fit.html")
    desk, phone = measured(Path("fit.html").read_text("utf-8"), (1200, 360), tmp_path)
    for screen, inches_per_pixel in ((desk, 1 / 130), (phone, 1 / 170)):
        assert screen["figure_leads"] and "run freely" in screen["captions"][0]
        assert "profile likelihood" in screen["captions"][-1]
        assert screen["overflow"] == 0
        # Text of 10 points must come out at least 10 pixels high.
        for stored, shown in screen["images"]:
            assert shown / (stored * inches_per_pixel) * 10 / 72 >= 10
