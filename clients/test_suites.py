"""Django's and SQLAlchemy's own tests. Those that Minuet fails are in `known_failures/`."""

import json
import os
import subprocess
import sys

import pytest
from conftest import new_database
from harness import HERE, Place, environment
from suites import SUITE_SECONDS, check, source_of


def outcomes(server, directory, scratch, *arguments, **variables):
    """The tests that passed, and those that failed."""
    report = scratch / "outcomes.json"
    env = {**os.environ, **environment(server), "OUTCOMES": str(report), **variables}
    command = [sys.executable, "-s", *arguments]
    done = subprocess.run(command, cwd=directory, env=env, capture_output=True, text=True, timeout=SUITE_SECONDS)
    assert report.exists(), done.stdout + done.stderr
    return json.loads(report.read_text())


# The tests of the schema list all tables again and again, which is quicker without the ORM's thousand.
@pytest.mark.parametrize(("part", "least_passed"), [("orm", 3500), ("schema", 1200), ("postgres", 600)])
def test_django_suite(writable, tmp_path, part, least_passed):
    places = [writable, Place(new_database(writable.server), writable.kind)]
    # Django's tests of concurrent writes expect PostgreSQL's default level.
    for place in places:
        place.set_isolation("read committed")
    server, other = (place.open() for place in places)
    labels = (HERE / f"django_suite/{part}.txt").read_text().split()
    arguments = ["runtests.py", "--settings=suite_settings", "--parallel=1", "--noinput", *labels]
    variables = {"PYTHONPATH": str(HERE / "django_suite"), "OTHER_DATABASE": other.database}
    found = outcomes(server, source_of("django") / "tests", tmp_path, *arguments, **variables)
    check(f"django_{part}", writable, **found, least_passed=least_passed)
    writable.assert_main_is_untouched()


def test_sqlalchemy_suite(writable, tmp_path):
    server = writable.open()
    server.execute("CREATE SCHEMA test_schema", "CREATE SCHEMA test_schema_2")
    address = f"postgresql+psycopg://postgres@127.0.0.1:{server.port}/{server.database}"
    arguments = ["-m", "pytest", "-p", "suite_plugin", "-p", "no:cacheprovider", "--tb=line", f"--dburi={address}"]
    variables = {"PYTHONPATH": str(HERE / "sqlalchemy_suite")}
    found = outcomes(server, source_of("sqlalchemy"), tmp_path, *arguments, "test/dialect/test_suite.py", **variables)
    check("sqlalchemy", writable, **found, least_passed=1900)
    writable.assert_main_is_untouched()
