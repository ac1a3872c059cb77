"""Formulas that a program wrote into an Excel file, and that nothing has calculated since."""

import io
import posixpath
import re
import zipfile
from typing import IO
from xml.etree import ElementTree


def uncalculated(stream: IO[bytes], sheet: str) -> list[tuple[str, int, int]]:
    """Return the name, row from 1 and column from 0 of each cell whose formula has no result."""
    if not zipfile.is_zipfile(stream):
        return []
    archive = zipfile.ZipFile(stream)
    try:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = {each.get("name"): each for each in book.iterfind("{*}sheets/*")}[sheet]
        link = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
        target = {each.get("Id"): each.attrib["Target"] for each in links}[link]
        content = archive.read(posixpath.join("xl", target).lstrip("/"))
    except KeyError:  # another kind of workbook
        return []
    if not re.search(rb"[<:]f[ >/]", content):
        return []
    results = {}
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.endswith("}row"):
            for cell in element.iterfind("{*}c[@r]"):
                if cell.find("{*}f") is not None:
                    result = cell.findtext("{*}v")
                    is_text = cell.get("t") == "inlineStr" or (
                        result == "" and cell.get("t") == "str"
                    )
                    results[cell.attrib["r"]] = "text" if is_text else result
            element.clear()
    # XlsxWriter gives every formula the result 0, and asks for a calculation on loading.
    asks = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    has_stand_ins = asks and {*results.values()} == {"0"}
    return [_placed(name) for name, result in results.items() if has_stand_ins or not result]


def _placed(name: str) -> tuple[str, int, int]:
    letters = name.rstrip("0123456789")
    column = sum((ord(letter) - ord("A") + 1) * 26**k for k, letter in enumerate(letters[::-1]))
    return name, int(name[len(letters) :]), column - 1
