"""pgTAP, an extension written in SQL and PL/pgSQL, with its own tests. `known_failures/` lists those that fail."""

import os
import re
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from harness import PROGRAM_SECONDS, environment
from suites import check, pgtap_source

ASSERTION = re.compile(r"^((?:not )?ok) \d+(?: - | |$)(.*)", re.MULTILINE)
# pgTAP's own would stop a script at its first error, which would hide the tests after that.
SETUP = "\\pset format unaligned\n\\pset tuples_only true\n\\set ON_ERROR_ROLLBACK 1\nBEGIN;\n"
# It tests the extensions citext, isn and ltree, which are written in C. The other two measure time.
LEFT_OUT = {"extension", "performs_ok", "performs_within"}
# These make nothing but temporary objects.
CONCURRENT = ["cmpok", "matching", "todotap", "throwtap"]


def assertions(output):
    return Counter(ASSERTION.findall(output))


def run_script(server, directory, name):
    """What it printed that it should have, what it should have but did not, and its first error."""
    tests = pgtap_source() / "test"
    done = subprocess.run(
        ["psql", "-Xq", "-f", tests / f"sql/{name}.sql"],
        cwd=directory,
        env={**os.environ, **environment(server)},
        capture_output=True,
        text=True,
        timeout=PROGRAM_SECONDS,
    )
    found = assertions(done.stdout)
    # Some scripts have several right outputs, for different versions of PostgreSQL.
    variants = [assertions(path.read_text()) for path in sorted(tests.glob(f"expected/{name}*.out"))]
    expected = max(variants, key=lambda variant: ((variant & found).total(), -variant.total()))
    return expected & found, expected - found, done.stderr.partition("\n")[0]


def test_pgtap(writable, tmp_path):
    server = writable.open()
    server.execute("CREATE EXTENSION pgtap")
    (tmp_path / "test").mkdir()
    (tmp_path / "test/setup.sql").write_text(SETUP)
    names = {path.stem for path in pgtap_source().glob("test/sql/*.sql")} - LEFT_OUT - set(CONCURRENT)
    results = {name: run_script(server, tmp_path, name) for name in sorted(names)}
    with ThreadPoolExecutor(len(CONCURRENT)) as pool:
        results |= pool.map(lambda name: (name, run_script(server, tmp_path, name)), CONCURRENT)
    passed, failed = [], {}
    for name, (same, missing, error) in results.items():
        passed += same.elements()
        # pgTAP checks each call up to three times: its verdict, its description and its diagnostics.
        calls = [re.split(" should (?:pass|fail|have the)", text)[0] for _, text in missing]
        failed |= {f"{name}: {call}".strip(): error for call in calls}
    check("pgtap", writable, passed, failed, least_passed=6000)
    server.execute("DROP EXTENSION pgtap")
    assert server.number("SELECT count(*) FROM pg_proc WHERE pronamespace = 'public'::regnamespace") == 0
    writable.assert_main_is_untouched()
