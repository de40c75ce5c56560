#!/usr/bin/env python3
"""Rewrites the answers in cases/*.txt with PostgreSQL 15's. The arguments go to psql.

A case is a line `expression => answer`; a new one needs only the expression. The database must use the locale C.UTF-8.
"""

import pathlib
import subprocess
import sys

ANSWER = r"""
create function pg_temp.answer(query text) returns text language plpgsql as $body$
declare
    answer text;
begin
    execute format($$select min(pg_typeof(v)::text) || ' '
                            || string_agg(case when num_nulls(v) = 1 then 'null' else concat('[', v, ']') end, ' ')
                     from (select %s) t(v)$$, query) into answer;
    return replace(coalesce(answer, 'no rows'), E'\n', '\n');
exception when others then
    return format('error %s %s', sqlstate, sqlerrm);
end $body$;
set timezone = 'America/New_York';
"""


def is_case(line):
    return line and not line.startswith("#")


for path in sorted(pathlib.Path(__file__).parent.glob("cases/*.txt")):
    lines = [line.split(" => ")[0] for line in path.read_text().splitlines()]
    script = ANSWER + "".join(f"select pg_temp.answer($case${line}$case$);\n" for line in lines if is_case(line))
    psql = ["psql", "-XqAt", "-v", "ON_ERROR_STOP=1", *sys.argv[1:]]
    answers = iter(subprocess.run(psql, input=script, stdout=subprocess.PIPE, text=True, check=True).stdout.split("\n"))
    path.write_text("".join(f"{line} => {next(answers)}\n" if is_case(line) else f"{line}\n" for line in lines))
