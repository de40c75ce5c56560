"""psql: its descriptions beside PostgreSQL's, \\copy, and completion in a terminal."""

import os

import pexpect
from harness import environment, load_every_object, psql

# Each gives PostgreSQL's very text. Sizes and the text of views differ by design.
DESCRIPTIONS = [
    r"\d",
    r"\d+ person",
    r"\d+ shop.visit",
    r"\d person_lower_idx",
    r"\d shop.ticket",
    r"\d visitors",
    r"\d names",
    r"\dt",
    r"\dt shop.*",
    r"\di",
    r"\dv",
    r"\dm",
    r"\ds",
    r"\dn+ shop",
    r"\df",
    r"\df pg_catalog.initcap",
    r"\du reader",
    r"\dT+",
    r"\dD",
    r"\dp",
    r"\ddp",
    r"\dd",
    r"\l postgres",
]


def test_descriptions_are_postgresqls(place, judge):
    load_every_object(judge)

    def read(server):
        for command in DESCRIPTIONS:
            expected, got = (psql(each, f"\\a\n{command}").replace("C.UTF-8", "C") for each in (judge, server))
            assert got == expected, command

    place.exercise(load_every_object, read)


def test_copy_in_and_out(place, tmp_path):
    given, taken = tmp_path / "in.csv", tmp_path / "out.csv"
    given.write_text('id,note\n1,"two\nlines"\n2,\n3,"a ""quote"", and é"\n')

    def read(server):
        psql(server, f"\\copy (SELECT * FROM t ORDER BY id) TO '{taken}' CSV HEADER")
        assert taken.read_text() == given.read_text()

    place.exercise(lambda s: psql(s, f"CREATE TABLE t (id int, note text);\n\\copy t FROM '{given}' CSV HEADER"), read)


def test_completion(place):
    def read(server):
        terminal = pexpect.spawn("psql -X", env={**os.environ, **environment(server), "TERM": "dumb"}, timeout=30)
        for typed, completed in [
            ("SELECT * FROM invo", "invoice "),
            ("SELECT * FROM public.invo", "public.invoice "),
            ("UPDATE invoice SET tot", "total "),
            ("DROP INDEX invoice_p", "invoice_pkey "),
            ("SET statement_t", "statement_timeout "),
            ("SET ROLE postg", "postgres "),
            ("\\dT pay", "payment "),
            ("\\df initc", "initcap "),
        ]:
            terminal.expect_exact("=# ")
            terminal.send(f"{typed}\t")
            terminal.expect_exact(completed)
            terminal.sendintr()
        terminal.close()

    schema = "CREATE TYPE payment AS ENUM ('cash'); CREATE TABLE invoice (id int PRIMARY KEY, total numeric)"
    place.exercise(lambda server: server.execute(schema), read)
