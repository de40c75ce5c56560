"""pg_dump and pg_restore: from PostgreSQL to Minuet and back, where the dump must be what it was."""

import re
from dataclasses import replace

import pytest
from harness import add_reader, load_chinook, load_every_object, psql, run


def move(source, target, archive):
    add_reader(target)
    run(source, "pg_dump", "--format=custom", "--file", archive)
    run(target, "pg_restore", "--exit-on-error", "--jobs=2", "--dbname", target.database, archive)


def dump(server):
    """With each table's rows in one order, and without the lines that differ from run to run."""
    text = re.sub(r"^\\(un)?restrict .*$", "", run(server, "pg_dump"), flags=re.MULTILINE)
    rows = re.compile(r"(?<=FROM stdin;\n).*?(?=^\\\.$)", re.DOTALL | re.MULTILINE)
    return rows.sub(lambda found: "".join(sorted(found[0].splitlines(keepends=True))), text)


@pytest.mark.parametrize("load", [load_every_object, load_chinook])
def test_a_database_comes_back_as_it_left(place, judge, tmp_path, load):
    load(judge)
    home = replace(judge, database=f"{judge.database}_again")
    judge.execute(f"CREATE DATABASE {home.database}")
    place.exercise(lambda server: move(judge, server, tmp_path / "there"), lambda s: move(s, home, tmp_path / "back"))
    assert dump(home) == dump(judge)


def test_what_was_made_in_minuet_restores_in_postgresql(minuet, postgres, tmp_path):
    load_every_object(minuet)
    move(minuet, postgres, tmp_path / "archive")
    for query in [
        "TABLE visitors",
        "TABLE a_view_of_a_view",
        "TABLE person ORDER BY 1",
        "SELECT nextval('shop.ticket')",
    ]:
        assert psql(postgres, query) == psql(minuet, query)
