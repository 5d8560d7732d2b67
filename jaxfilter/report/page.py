"""A report as one HTML page that needs no other file, no script and no network."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources

from jaxfilter import __version__
from jaxfilter.files.model.contents import Contents
from jaxfilter.report.content import Report, Table, text
from jaxfilter.report.model import model_tables

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COLUMNS_ON_A_PHONE = 3


class _Html(str):
    """Markup. Any other string is the user's text, and is escaped on its way into a tag."""


def _tag(name: str, /, *children: str, **attributes: str) -> _Html:
    inside = "".join(child if isinstance(child, _Html) else escape(child) for child in children)
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    closing = "" if name in ("meta", "img", "source") else f"</{name}>"
    return _Html(f"<{name}{pairs}>{inside}{closing}" + "\n" * (name not in ("td", "th", "code")))


def render(
    report: Report,
    *,
    rows: Sequence[Table],
    file: Contents,
    params: Mapping[str, float],
    images: Mapping[str, tuple[bytes, bytes]],
    warnings: Sequence[str],
    notes: Sequence[str],
    command: str,
) -> str:
    """The page. `images` has a wide and a narrow PNG by caption; `rows` is a look at any series."""
    style = (resources.files("jaxfilter.report") / "page.css").read_text(encoding="utf-8")
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("meta", name="generator", content=f"jaxfilter {__version__}"),
        _tag("title", report.title),
        _tag("style", _Html(style)),
    )
    facts = (_tag("div", _tag("dt", key), _tag("dd", fact)) for key, fact in report.facts.items())
    source = _tag(
        "details", _tag("summary", "The model file, as it was read"), _tag("pre", file.text)
    )
    body = _tag(
        "main",
        _tag("h1", report.title),
        _tag("p", file.description, class_="lead") if file.description else "",
        _tag("p", report.failure, class_="failure", role="alert") if report.failure else "",
        _tag("dl", *facts),
        _section("Warnings", [_list(warnings)] if warnings else [], "warnings"),
        *(_figure(caption, *images[caption]) for caption in report.leading),
        _section("Results", map(_table, report.tables)),
        _section("Figures", (_figure(caption, *images[caption]) for caption in report.figures)),
        _section("Series", map(_table, rows)),
        _section("Model", [*map(_table, model_tables(file, params)), source], "model"),
        _section("Notes", [_list(notes)] if notes else []),
        _tag("footer", f"Made by jaxfilter {__version__} with ", _tag("code", command)),
    )
    return "<!doctype html>\n" + _tag("html", head, _tag("body", body), lang="en")


def _section(title: str, parts: Iterable[str], kind: str = "") -> str:
    parts = list(parts)
    return _tag("section", _tag("h2", title), *parts, class_=kind) if parts else ""


def _list(items: Sequence[str]) -> _Html:
    return _tag("ul", *(_tag("li", item) for item in items))


def _table(table: Table) -> _Html:
    kinds = ["number" if is_numeric else "" for is_numeric in table.is_numeric]

    def row(name: str, cells: Sequence[object]) -> _Html:
        parts = zip(map(text, cells), kinds, table.header, strict=True)
        return _tag("tr", *(_tag(name, cell, class_=k, data_label=h) for cell, k, h in parts))

    rows = _tag("tbody", *(row("td", cells) for cells in table.rows))
    shape = "wide" if len(table.header) > _COLUMNS_ON_A_PHONE else ""
    grid = _tag("table", _tag("thead", row("th", table.header)), rows, class_=shape)
    caption = _tag("p", table.caption, class_="caption") if table.caption else ""
    return _tag("div", _tag("h3", table.title), _tag("div", grid, class_="scroll"), caption)


def _figure(caption: str, *pngs: bytes) -> _Html:
    wide, narrow = ("data:image/png;base64," + base64.b64encode(png).decode() for png in pngs)
    on_a_phone = _tag("source", media="screen and (max-width: 40rem)", srcset=narrow)
    picture = _tag("picture", on_a_phone, _tag("img", src=wide, alt=caption))
    return _tag("figure", picture, _tag("figcaption", caption))
