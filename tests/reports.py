"""Reading a report as a browser would: by parsing it."""

import re
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

from evcell import report
from evcell.store import Reader


class _Parser(HTMLParser):
    """It is strict: a tag that is not closed, or closed out of turn, fails."""

    def __init__(self):
        super().__init__()
        self.builder, self.open = TreeBuilder(), []

    def handle_starttag(self, tag, attrs):
        self.builder.start(tag, dict(attrs))
        self.open.append(tag)
        if tag == "meta":
            self.handle_endtag(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag
        self.builder.end(tag)

    def handle_data(self, data):
        self.builder.data(data)


def text(element):
    return " ".join("".join(element.itertext()).split())


def number(words):
    return float(words.split()[0].replace(",", ""))


class Page:
    def __init__(self, html):
        parser = _Parser()
        parser.feed(html)
        assert not parser.open
        self.html, self.root = html, parser.builder.close()

    def part(self, name):
        """By its id, or by its heading."""
        for element in self.root.iter():
            headings = [text(each) for each in element if each.tag in ("h2", "h3", "figcaption")]
            if name in (element.get("id"), *headings[:1]):
                return element
        raise AssertionError(f"the report has no part {name!r}")

    def text(self, name):
        return text(self.part(name))

    def rows(self, name):
        return [[text(cell) for cell in row] for row in self.part(name).iterfind(".//tbody/tr")]

    def terms(self, name):
        return {text(term): text(value) for term, value in self.part(name)}

    @property
    def headings(self):
        return [text(each) for each in self.root.iter() if each.tag in ("h2", "h3")]

    @property
    def verdict(self):
        return text(self.part("verdict").find("strong"))

    @property
    def marks(self):
        return [text(mark) for mark in self.part("marks")]

    @property
    def cautions(self):
        return [text(each) for each in self.root.iterfind(".//p[@class='caution']")]

    @property
    def results(self):
        return {key: value for _, value, key in self.rows("results")}

    def items(self, heading):
        """The values of an annex, by the number or clause before them."""
        items = {}
        for ref, _, value in self.rows(heading):
            items.setdefault(ref, []).append(value)
        return items

    def curve(self, title, signal):
        """Each unbroken stretch as (seconds, value), read off against the labels of the axes."""
        plot = self.part(title)
        seconds, value = _scale(plot, "x", _seconds), _scale(plot, "y", number)
        path = plot.find(f".//path[@data-signal='{signal}']").get("d")
        corners = [re.findall(r"([\d.]+),([\d.]+)", each) for each in path.split("M")[1:]]
        return [[(seconds(float(x)), value(float(y))) for x, y in each] for each in corners]


def _seconds(clock):
    hours, minutes, seconds = map(int, clock.split(":"))
    return 3600 * hours + 60 * minutes + seconds


def _scale(plot, axis, read):
    labels = plot.iterfind(f".//text[@class='{axis}']")
    (px0, at0), *_, (px1, at1) = [(float(each.get(axis)), read(each.text)) for each in labels]
    return lambda px: at0 + (px - px0) * (at1 - at0) / (px1 - px0)


def page_of(folder, run_id="last", **options):
    with Reader(folder) as store:
        return Page(report.render(store, run_id, **options))


def layout_of(folder, run_id="last"):
    with Reader(folder) as store:
        return report.layout(store, run_id)
