"""A test's outcome as text, JUnit XML and HTML."""

import base64
import html
import io
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from controller.scenario import Expectation
from softloop.bench.judge import Verdict, allowed_band
from softloop.bench.recording import Recording
from softloop.config.model import Config
from softloop.formatting import printable
from softloop.metrics import Array
from softloop.plotting import literal, new_figure

_MOST_PLOTS = 40
_GREEN = "#4a9a5f"
_STYLE = """body { font: 15px/1.45 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto;
padding: 0 1rem; color: #222 } h3 { margin: 1.4rem 0 0; font-size: 1rem } p { margin: .2rem 0 }
.failed b { color: #b3261e } .skipped b { color: #777 } img { width: 100% }
pre { background: #f2f2f2; padding: .6rem; overflow-x: auto }"""


@dataclass
class Outcome:
    config: Config
    recording: Recording
    expectations: list[Verdict]
    stress: list[Verdict] = field(default_factory=list)
    unguarded: list[str] = field(default_factory=list)
    not_judged: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def counts(self) -> Counter[str]:
        return Counter(verdict.outcome for verdict in (*self.expectations, *self.stress))

    @property
    def caveats(self) -> list[str]:
        unguarded = [f"not guarded: {text}" for text in self.unguarded]
        return unguarded + [f"not judged: {text}" for text in self.not_judged]

    @property
    def summary(self) -> str:
        counts = self.counts
        skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
        return f"{counts['passed']} held, {counts['failed']} did not{skipped}"


def as_text(outcome: Outcome) -> list[str]:
    lines = [f"note: {note}" for note in outcome.notes]
    for verdict in (*outcome.expectations, *outcome.stress):
        where = f"{outcome.config.path}:{verdict.line}: " if verdict in outcome.expectations else ""
        mark = {"passed": "ok  ", "failed": "FAIL", "skipped": "skip"}[verdict.outcome]
        lines.append(f"{mark} {where}{verdict.name}{verdict.message and ': '}{verdict.message}")
        if verdict.scenario:
            lines += ["     To repeat it, put this in place of the file's scenario:", ""]
            lines += [*verdict.scenario.split("\n"), ""]
    lines += outcome.caveats
    return [printable(line) for line in (*lines, f"{outcome.config.name}: {outcome.summary}")]


def write_junit(outcome: Outcome, path: Path) -> None:
    counts, name = outcome.counts, outcome.config.name
    totals = {"tests": counts.total(), "failures": counts["failed"], "skipped": counts["skipped"]}
    attributes = {"name": name, "errors": "0", **{key: str(n) for key, n in totals.items()}}
    root = ElementTree.Element("testsuites", attributes)
    suite = ElementTree.SubElement(root, "testsuite", attributes)
    for group, verdicts in (("expect", outcome.expectations), ("stress", outcome.stress)):
        for verdict in verdicts:
            keys = {"classname": f"{name}.{group}", "name": printable(verdict.name)}
            keys |= {"file": printable(str(outcome.config.path))}
            keys |= {"line": str(verdict.line)} if verdict.line else {}
            case = ElementTree.SubElement(suite, "testcase", keys)
            if verdict.outcome != "passed":
                tag = "failure" if verdict.outcome == "failed" else "skipped"
                detail = ElementTree.SubElement(case, tag, message=printable(verdict.message))
                detail.text = verdict.scenario or printable(verdict.message)
    if remarks := (*outcome.notes, *outcome.caveats):
        ElementTree.SubElement(suite, "system-out").text = "\n".join(map(printable, remarks))
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_html(outcome: Outcome, path: Path) -> None:
    """One file that needs nothing else."""
    title = html.escape(outcome.config.name)
    parts = [f"<h1>{title}</h1><p>{outcome.summary}</p>"]
    parts += [f"<p>Note: {html.escape(note)}</p>" for note in outcome.notes]
    pairs = list(zip(outcome.config.scenario.expect, outcome.expectations, strict=True))
    plotted = sorted(pairs, key=lambda pair: pair[1].outcome != "failed")[:_MOST_PLOTS]
    parts.append("<h2>Expectations</h2>")
    for pair in pairs:
        is_plotted = pair in plotted and pair[1].outcome != "skipped"
        parts.append(_section(pair[1]) + (_plot(outcome.recording, *pair) if is_plotted else ""))
    if outcome.stress:
        parts += ["<h2>Stress</h2>", *map(_section, outcome.stress)]
    for heading, texts in (("Not guarded", outcome.unguarded), ("Not judged", outcome.not_judged)):
        if texts:
            parts += [f"<h2>{heading}</h2>", *(f"<p>{html.escape(text)}</p>" for text in texts)]
    head = '<!doctype html><html lang="en"><meta charset="utf-8">'
    page = f"{head}<title>{title}</title><style>{_STYLE}</style>\n" + "\n".join(parts)
    path.write_text(page + "\n</html>\n", "utf-8")


def _section(verdict: Verdict) -> str:
    line = f" (line {verdict.line})" if verdict.line else ""
    heading = f"<b>{verdict.outcome}</b> {html.escape(verdict.name)}{line}"
    text = f'<h3 class="{verdict.outcome}">{heading}</h3><p>{html.escape(verdict.message)}</p>'
    return text + (f"<pre>{html.escape(verdict.scenario)}</pre>" if verdict.scenario else "")


def _plot(recording: Recording, line: Expectation, verdict: Verdict) -> str:
    figure = new_figure(9, 2.4)
    axes, time = figure.subplots(), recording.time
    path = f"{line.path}.pv" if line.metric else line.path
    point, values = recording.points[path], recording.values[path]
    style = "default" if point.kind == "number" else "steps-post"
    axes.plot(time, values, color="#333", linewidth=1.1, drawstyle=style)
    if line.metric:
        axes.plot(time, recording.values[f"{line.path}.setpoint"], "--", color="#888")
    else:
        start, end = line.window(float(time[-1]))
        _draw_band(axes, start, end, allowed_band(line, recording), values)
    if verdict.time is not None and not line.metric:
        axes.axvline(verdict.time, color="#b3261e", linewidth=1)
    if names := ("false", "true") if point.kind == "bool" else point.choices:
        axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_xlabel("time (s)")
    axes.set_ylabel(literal(point.unit))
    axes.grid(alpha=0.3)
    figure.savefig(picture := io.BytesIO(), format="png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img alt="{html.escape(verdict.name)}" src="{source}">'


def _draw_band(
    axes: Any, start: float, end: float, band: tuple[float, float], values: Array
) -> None:
    """To its true edges, so that a near miss lies outside it. An open end fills the picture."""
    seen = np.concatenate([values, band])
    seen = seen[np.isfinite(seen)] if np.isfinite(seen).any() else np.zeros(1)
    margin = 0.05 * float(np.ptp(seen))
    low, high = np.clip(band, seen.min() - margin, seen.max() + margin)
    if high - low <= margin / 50:  # a band of no width or length still has to be seen
        axes.plot([start, end], [low, high], "o-", color=_GREEN, alpha=0.5, linewidth=5)
    elif start == end:
        axes.plot([start, end], [low, high], color=_GREEN, linewidth=5, solid_capstyle="butt")
    else:
        axes.fill_between([start, end], low, high, color=_GREEN, alpha=0.35, linewidth=0)
