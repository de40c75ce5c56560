"""Clients that run as programs of their own: JDBC, node-postgres, Django and dbt."""

import json
import sys

from harness import CACHE, HERE, run

JDBC_DRIVER = "/usr/share/java/postgresql.jar"


def exercise(place, *command, **variables):
    place.exercise(
        lambda server: run(server, *command, "write", variables=variables),
        lambda server: run(server, *command, "read", variables=variables),
    )


def test_jdbc(place):
    exercise(place, "java", "-cp", JDBC_DRIVER, HERE / "java/Scenario.java")


def test_node_postgres(place):
    exercise(place, "node", HERE / "node/scenario.js", NODE_PATH=str(CACHE / "node/node_modules"))


def test_django(place):
    exercise(place, sys.executable, HERE / "django_site/scenario.py", DJANGO_SETTINGS_MODULE="settings")


def test_dbt(place, tmp_path):
    project = str(HERE / "dbt_project")
    variables = {"DBT_PROJECT_DIR": project, "DBT_PROFILES_DIR": project}
    variables |= {"DBT_TARGET_PATH": str(tmp_path), "DBT_LOG_PATH": str(tmp_path)}

    def dbt(server, *arguments):
        return run(server, CACHE / "dbt/bin/dbt", *arguments, variables=variables)

    def write(server):
        dbt(server, "build")
        server.execute("INSERT INTO sale VALUES (4, 'bob', '2024-01-04', 1)", "UPDATE sale SET amount = 3 WHERE id = 3")
        dbt(server, "run")

    def read(server):
        assert "PASS=4" in dbt(server, "test")
        assert server.row("SELECT count(*), sum(amount)::text FROM ledger") == (4, "18.50")
        assert server.number("SELECT sum(sales) FROM daily") == 4
        dbt(server, "docs", "generate")
        total = json.loads((tmp_path / "catalog.json").read_text())["nodes"]["model.shop.total"]
        assert total["metadata"]["comment"] == "What each customer has spent"

    place.exercise(write, read)
