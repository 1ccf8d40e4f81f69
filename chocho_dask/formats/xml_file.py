"""XML as editors save it, read within limits."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from chocho_dask import limits
from chocho_dask.errors import InputError
from chocho_dask.formats.text import read_text


def read_xml(path: Path) -> Element:
    """The root element, with namespaces dropped from all tags. Entities are refused."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import XMLParser

    text = read_text(path, limits.MAX_XML_BYTES)
    # Drop the declaration: decoded text needs none, and XML forbids blank lines above one.
    text = re.sub(r"^(\s*)<\?xml\s[^>]*>", r"\1", text)
    try:
        parser = XMLParser(target=_ShallowTree(path))
        for start in range(0, len(text), 2**16):  # In portions, so that a refusal ends the work.
            parser.feed(text[start : start + 2**16])
        root: Element = parser.close()
    except DefusedXmlException as error:
        raise InputError(path, "declares XML entities, which are not accepted") from error
    except ParseError as error:
        cause = f"is not well-formed XML ({error})" if text.strip() else "the file is empty"
        raise InputError(path, cause) from error
    return root


class _ShallowTree(TreeBuilder):
    """Drops namespaces, and stops at the first element that lies too deep."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._depth = path, 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self._depth += 1
        if self._depth > limits.MAX_XML_DEPTH:
            cause = f"nests elements deeper than the limit of {limits.MAX_XML_DEPTH}"
            raise InputError(self._path, cause)
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])
