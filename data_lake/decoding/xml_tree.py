"""XML as a small tree with line numbers. A document type is refused, so no entity is ever expanded."""

import re
from collections.abc import Iterator
from xml.parsers import expat

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.messages import beyond_limit, refusal

_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding=["']([\w.-]{1,30})["']""")
_WEB_PAGE = "this is a web page, not a table. It may be a log-in or error page that was saved in place of the data."


class Element:
    """A tag without its namespace, in lower case: the documents differ in both, and mean the same."""

    __slots__ = ("children", "line", "namespace", "tag", "text")

    def __init__(self, tag: str, line: int) -> None:
        self.tag, self.line, self.text, self.namespace = tag, line, "", ""
        self.children: list[Element] = []

    def all(self, tag: str) -> Iterator["Element"]:
        tag = tag.lower()
        return (child for child in self.children if child.tag == tag)

    def get(self, *path: str) -> str | None:
        """The text at a path of tags."""
        element: Element | None = self
        for tag in path:
            element = next(element.all(tag), None) if element else None
        return (element.text or None) if element else None


def declared_encoding(data: bytes) -> str | None:
    match = _DECLARED.match(data[:1000])
    return match[1].decode() if match else None


def parse_xml(text: str, name: str) -> Element:
    if text.count("<") - text.count("</") > limits.MAX_XML_ELEMENTS:
        raise beyond_limit(limits.MAX_XML_ELEMENTS, "XML elements", name)
    parser = expat.ParserCreate()
    parser.buffer_text = True
    stack = [Element("", 0)]
    tags: dict[str, str] = {}
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > limits.MAX_XML_DEPTH:
            message = f"the XML is nested beyond the limit of {limits.MAX_XML_DEPTH} levels, so is no market document."
            raise refusal(message, name, parser.CurrentLineNumber + skipped, "limit")
        if tag not in tags:
            tags[tag] = tag.rpartition(":")[2].lower().replace("_measurement_unit", "_measure_unit")
        element = Element(tags[tag], parser.CurrentLineNumber + skipped)
        if len(stack) == 1:
            element.namespace = attributes.get(f"xmlns:{tag.rpartition(':')[0]}".rstrip(":"), "")
        stack[-1].children.append(element)
        stack.append(element)

    def end(_: str) -> None:
        element = stack.pop()
        element.text = element.text.strip()

    def characters(data: str) -> None:
        element = stack[-1]
        if not element.children and (element.text or not data.isspace()):
            element.text += data
            if len(element.text) > limits.MAX_CELL_CHARACTERS:
                raise beyond_limit(limits.MAX_CELL_CHARACTERS, "characters in an XML element", name)

    def document_type(*_: object) -> None:
        message = "the XML has a DOCTYPE, which may declare entities. These are never expanded: remove the DOCTYPE."
        raise refusal(message, name, parser.CurrentLineNumber, "xml")

    if re.match(r"<(!doctype )?html", body[:20], re.IGNORECASE):
        raise refusal(_WEB_PAGE, name, code="xml")
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = characters, document_type
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        message = f"the XML is damaged or cut short: {expat.ErrorString(error.code)}. Save or download it again."
        raise refusal(message, name, error.lineno + skipped, "xml") from None
    return stack[0].children[0]
