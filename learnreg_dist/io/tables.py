"""CSV and TSV tables as people and spreadsheets really save them. Every cell stays text."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ..errors import UsageError
from .places import Place
from .volumes import whole_or_absent

ENDINGS = (".csv", ".tsv", ".txt")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TITLE_LINES = 50
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FULL_STOP = re.compile(r"\.(?!\d)")
_MISSING = {
    *("", "n/a", "na", "n.a.", "n.a", "n/a.", "na.", "<na>", "nan", "null", "\\n", ".", "-", "--", "–", "—", "?"),
    *("#n/a", "#na", "#null!", "#div/0!", "#value!", "#ref!", "#num!"),  # a spreadsheet's errors
}
_TOTAL = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sum|totale|totaal|summe|somme|suma|gesamt|gesamtergebnis|итого|合计|合計)"
    r"( ?\(.*\))? ?:?"
)
_NAMED = 20


class NoHeader(UsageError):
    pass


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def as_number(cell: str) -> float | None:
    """With a decimal point or comma."""
    text = cell.replace("−", "-").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def canonical(text: str) -> str:
    """The form in which two spellings of one group or person are equal.

    Unicode form, case, invisible characters, stray full stops and extra spaces do not count. A decimal point does.
    """
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    visible = "".join(each for each in folded if unicodedata.category(each) != "Cf")
    return " ".join(_FULL_STOP.sub("", visible).split())


def is_total(cell: str) -> bool:
    """Whether the cell is a label such as `Total`."""
    return bool(_TOTAL.fullmatch(canonical(cell)))


def some_of(names: Sequence[str], most: int = _NAMED) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


@dataclass(frozen=True)
class Row:
    where: str
    """File and line, for messages."""
    cells: dict[str, str]
    """By column name in lower case."""

    def number(self, column: str) -> float:
        if (number := as_number(self.cells[column])) is None:
            raise UsageError(f"{self.where}: {column} is {self.cells[column]!r}, which is not a number")
        return number


@dataclass(frozen=True)
class Table:
    columns: list[str]
    """As the file spells them."""
    rows: list[Row]
    totals: list[Row]
    """The rows of totals at the foot, which are not among `rows`."""


def with_thousands(rows: Sequence[Row], names: Sequence[str]) -> Iterator[tuple[Row, str]]:
    """The rows with a number that may have a mark for thousands, each with a message.

    1,250 is read as a fraction only if the table's other numbers show that the comma is its decimal mark.
    """
    numbers = [(row, name) for row in rows for name in names if as_number(row.cells[name]) is not None]
    others = "".join(row.cells[name] for row, name in numbers if not _GROUPED.fullmatch(row.cells[name]))
    mark = "," if "," in others and "." not in others else "."
    for row, name in numbers:
        if (found := _GROUPED.fullmatch(row.cells[name])) and found[1] != mark:
            yield row, f"{row.where}: {name} is {found[0]!r}; write it without a mark for thousands"


def refuse_thousands(rows: Sequence[Row], names: Sequence[str]) -> None:
    for _, message in with_thousands(rows, names):
        raise UsageError(message)


def read_text(path: Place) -> str:
    """In whichever encoding an editor or a spreadsheet saved it."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"{path}: cannot be read ({error.strerror})") from None
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise UsageError(f"{path}: this is a workbook; save it as CSV")
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()  # read as Windows-1252, that part would be garbled
    for encoding in encodings or (["utf-8"] if partly_utf8 else ["cp1252"]):
        try:
            return data.decode(encoding).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
    raise UsageError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _clean(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b").strip()


def _records(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    for record in reader:
        cells = [_clean(cell) for cell in record]
        if any(cells):
            yield reader.line_num, cells


def read_table(path: Place, required: Sequence[str]) -> Table:
    """The rows below the first line that names all the required columns."""
    text = read_text(path)
    try:
        for delimiter in ",\t;|":
            records = iter(_records(text, delimiter))
            for _, (_, columns) in zip(range(_TITLE_LINES), records, strict=False):
                if set(required) <= {name.lower() for name in columns}:
                    return _table(path, columns, records)
    except csv.Error as error:
        raise UsageError(f"{path}: not a readable table ({error})") from None
    raise NoHeader(f"{path}: found no header line with the columns {', '.join(required)}")


def _ends_in_totals(rows: list[Row]) -> bool:
    """Whether the last row is a label and numbers. In a column that has it twice, `Total` is a value like any other."""
    filled = [(name, cell) for name, cell in rows[-1].cells.items() if not is_missing(cell)]
    if not filled or not is_total(filled[0][1]) or any(as_number(cell) is None for _, cell in filled[1:]):
        return False
    return not any(is_total(row.cells[filled[0][0]]) for row in rows[:-1])


def _table(path: Place, columns: list[str], records: Iterable[tuple[int, list[str]]]) -> Table:
    names = [name.lower() for name in columns]
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise UsageError(f"{path}: more than one column is named {repeated[0]}")
    rows = []
    for line, cells in records:
        where = f"{path}, line {line}"
        if any(cells[len(names) :]):
            raise UsageError(
                f"{where}: {len(cells)} cells under {len(names)} columns; quote cells that hold a separator"
            )
        if [cell.lower() for cell in cells] != names:  # joined files repeat their header
            padded = cells + [""] * len(names)
            rows.append(Row(where, {name: cell for name, cell in zip(names, padded, strict=False) if name}))
    totals = [rows.pop()] if len(rows) > 1 and _ends_in_totals(rows) else []
    return Table([name for name in columns if name], rows, totals)


def _inert(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(cell.replace(",", ".")):
        return "'" + cell
    return "n/a" if cell is None else cell


def write_table(path: Place, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8: with commas if the name ends in .csv, and otherwise with tabs. None is written as n/a."""
    with whole_or_absent(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter="," if path.suffix.lower() == ".csv" else "\t", lineterminator="\n")
        writer.writerows([_inert(cell) for cell in row] for row in (columns, *rows))
