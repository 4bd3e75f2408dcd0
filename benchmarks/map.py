"""Frames a second on the live map, and how soon its list answers.

In headless Chromium with no GPU, beside the `up` that feeds it.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from testbed.browser import QUIET
from testbed.command import Running
from testbed.process import free_port

_FRAME_TIMES = """async (list) => {
  const times = [];
  while (!(times.at(-1) - times[0] > 15000)) {
    if (list) list.scrollTop += 60;
    times.push(await new Promise(requestAnimationFrame));
  }
  if (list && !list.scrollTop) throw new Error("the list did not scroll");
  return times;
}"""
_UNTIL_PAINTED = """async (field, values) => {
  const first = () => document.querySelector("[role=listbox] [role=option]")?.id;
  const took = [];
  for (const value of values) {
    const [before, began] = [first(), performance.now()];
    field.value = value;
    for (const kind of ["input", "change"]) field.dispatchEvent(new Event(kind, { bubbles: true }));
    do await new Promise(requestAnimationFrame);
    while (first() === before && performance.now() < began + 5000);
    await new Promise(requestAnimationFrame);
    took.push(performance.now() - began);
  }
  return took;
}"""


def print_frames(name, times):
    gaps = np.diff(times)
    print(f"{name}: {1000 / gaps.mean():.0f} frames/s; p99 between frames {np.percentile(gaps, 99):.0f} ms")


def print_waits(name, took):
    print(f"{name}, until painted: p50 {np.median(took):.0f} ms, slowest of {len(took)} {max(took):.0f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vehicles", type=int, default=10_000)
    vehicles, port = parser.parse_args().vehicles, free_port()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        arguments = (
            "up",
            "--dir",
            Path(folder, "fleet"),
            "--port",
            port,
            "--grpc-port",
            0,
            "--simulate",
            vehicles,
        )
        with Running(Path(folder, "log"), *arguments, settings={"api_key": "k"}, quiet=True) as up:
            up.wait_for("Ready")
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            page.goto(f"http://127.0.0.1:{port}/#key=k")
            time.sleep(15)
            print_frames("Left alone", page.evaluate(_FRAME_TIMES))
            print(" ".join(page.inner_text("#counts").split()))
            print_frames("Scrolling", page.get_by_role("listbox", name="Vehicles").evaluate(_FRAME_TIMES))
            print_waits("Sorting", page.get_by_label("Sort by").evaluate(_UNTIL_PAINTED, ["-id", ""] * 10))
            searches = [str(n) for n in range(11, 31)]
            print_waits("Searching", page.get_by_label("Find a vehicle").evaluate(_UNTIL_PAINTED, searches))


if __name__ == "__main__":
    main()
