"""Job queues that live in the database, each with its own migrations and with workers that compete for jobs."""

import sys

import pytest
from harness import CACHE, HERE, run

pytestmark = pytest.mark.parametrize("way", ["install", "migrate"])


@pytest.fixture
def server(writable):
    # The queues do not retry. At SERIALIZABLE, procrastinate's workers get 40001 from PostgreSQL too.
    writable.set_isolation("read committed")
    yield writable.open()
    writable.assert_main_is_untouched()


def test_procrastinate(server, way):
    run(server, sys.executable, HERE / "queues/procrastinate_scenario.py", way)


def test_pg_boss(server, way):
    modules = str(CACHE / "node/node_modules")
    run(server, "node", HERE / "queues/pg_boss_scenario.js", way, variables={"NODE_PATH": modules})
