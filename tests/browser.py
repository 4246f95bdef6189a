"""Opens a report in Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

MOVE = """<script>
const slider = document.querySelector("input[type=range]");
slider.value = Number(slider.min) + 0.3 * (slider.max - slider.min);
slider.dispatchEvent(new Event("input"));
</script>"""
TYPE = """<script>addEventListener("load", async () => {
  const all = query => [...document.querySelectorAll(query)], shown = [], boxes = all("input[type=text]");
  const text = id => all(`#${id}:not([hidden])`).map(found => found.textContent).join("");
  for (const step of STEPS) {
    if (typeof step === "function") step();
    else step.forEach((value, i) => { boxes[i].value = value; boxes[i].dispatchEvent(new Event("change")); });
    await new Promise(done => setTimeout(done, 10));
    shown.push({
      member: JSON.parse(document.getElementById("readout").dataset.member), boxes: boxes.map(box => box.value),
      complaint: text("complaint"), trust: text("trust"), jumps: text("jumps"),
      ticks: all(".tick").map(tick => tick.textContent),
      marks: ["#sliders", "#charts"].map(id => all(`${id} .jump`).length),
    });
  }
  document.body.appendChild(document.createElement("output")).textContent = JSON.stringify(shown);
});</script>"""
MEASURE = """<script>
addEventListener("load", () => parent.postMessage({
  width: document.documentElement.clientWidth,
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  shrinks: [...document.images].map(image => image.width / image.naturalWidth),
  tops: [...document.querySelectorAll("section")].map(section => [section.id, section.offsetTop]),
  slider: document.querySelector("input[type=range]").offsetWidth,
}, "*"));
</script>"""
# A window cannot be as narrow as a phone, but a frame can.
FRAMES = """<script>addEventListener("message", event => {
  document.body.appendChild(document.createElement("output")).textContent = JSON.stringify(event.data);
});</script>"""


def _shown(page):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--virtual-time-budget=2000", *["--no-sandbox"] * (os.geteuid() == 0)]
    return subprocess.run(
        [browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout


def _with_script(folder, script, tmp_path):
    (page := tmp_path / "scripted.html").write_text(
        (folder / "report.html").read_text().replace("</body>", script + "</body>")
    )
    return page


def explore(folder, tmp_path):
    """The page after the first slider has been moved."""
    return _shown(_with_script(folder, MOVE, tmp_path))


def typed(folder, tmp_path, *steps):
    """What the explorer shows after each step: a list of texts for its first boxes, or a script."""
    listed = ", ".join(f"() => {{{step}}}" if isinstance(step, str) else json.dumps(step) for step in steps)
    script = TYPE.replace("STEPS", f"[{listed}]")
    return json.loads(
        html.unescape(re.findall("<output>(.*?)</output>", _shown(_with_script(folder, script, tmp_path)))[0])
    )


def layouts(folder, tmp_path, *widths):
    """What `MEASURE` finds at each width, from the narrowest on."""
    name = _with_script(folder, MEASURE, tmp_path).name
    frames = "".join(f'<iframe src="{name}" width="{width}" height="700"></iframe>' for width in widths)
    (page := tmp_path / "frames.html").write_text(f"<body>{FRAMES}{frames}</body>")
    found = [json.loads(html.unescape(text)) for text in re.findall(r"<output>(.*?)</output>", _shown(page))]
    return sorted(found, key=lambda layout: layout["width"])
