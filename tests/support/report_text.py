"""A report, read with no browser."""

import html
import json
import re


def words(report):
    """What a reader sees with no JavaScript."""
    text = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", report.read_text(encoding="utf-8"))
    return " ".join(html.unescape(text).split())


def data(report):
    return json.loads(re.search(r'id="data">(.*?)</script>', report.read_text(encoding="utf-8"))[1])["labels"]
