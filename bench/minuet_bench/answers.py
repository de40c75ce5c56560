"""Whether two servers gave the same answer: the same text in every cell, in the order that the query fixes."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from psycopg import Cursor

from . import BenchmarkError

Row = tuple[bytes | None, ...]

FINAL_ORDER = re.compile(r"ORDER\s+BY\s+(?P<keys>[\w\s,]+?)(?:\s+LIMIT\s+\d+)?\s*;?\s*\Z", re.IGNORECASE)


@dataclass(frozen=True)
class Answer:
    columns: list[str]
    type_oids: list[int]
    rows: list[Row]

    @staticmethod
    def of(cursor: Cursor[tuple[object, ...]]) -> "Answer":
        """The answer as the server sent it, with no conversion that could hide a difference."""
        result, columns = cursor.pgresult, cursor.description
        if result is None or columns is None:
            raise BenchmarkError("the statement is not a query")
        rows = [tuple(result.get_value(row, at) for at in range(len(columns))) for row in range(result.ntuples)]
        return Answer([column.name for column in columns], [column.type_code for column in columns], rows)


def difference(query: str, found: Answer, expected: Answer) -> str | None:
    """The first way in which the answers differ, if any."""
    if (found.columns, found.type_oids) != (expected.columns, expected.type_oids):
        return f"columns {found.columns} {found.type_oids} instead of {expected.columns} {expected.type_oids}"
    if len(found.rows) != len(expected.rows):
        return f"{len(found.rows)} rows instead of {len(expected.rows)}"
    order = FINAL_ORDER.search(query)
    keys = [expected.columns.index(key.split()[0].lower()) for key in order["keys"].split(",")] if order else []
    # Rows that tie may come in any order. A tie that a LIMIT cuts differently counts as a difference.
    start = 0
    for _, tie in groupby(expected.rows, lambda row: [row[column] for column in keys]):
        theirs = Counter(tie)
        ours = Counter(found.rows[start : start + theirs.total()])
        if ours != theirs:
            return f"from row {start + 1}, {next(iter(ours - theirs))} instead of {next(iter(theirs - ours))}"
        start += theirs.total()
    return None
