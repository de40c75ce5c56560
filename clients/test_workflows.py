"""A team's day with Django, Alembic and dbt, beside live writers: branch, change, test, review, merge and revert."""

import json
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace

import psycopg
import pytest
from harness import BINARY, CACHE, HERE, run

ROWS = 5000


@contextmanager
def live_writes(server, insert, table):
    """Two clients add a row and update another, without pause. None of that may fail or be lost."""
    is_over, added, failures = threading.Event(), [], []

    def write(row):
        try:
            with server.connect() as connection:
                while not is_over.wait(0.005):
                    added.append(connection.execute(f"{insert} RETURNING id").fetchone()[0])
                    connection.execute(f"UPDATE {table} SET amount = amount + 1 WHERE id = {row}")
        except psycopg.Error as error:
            failures.append(error)

    total = f"SELECT sum(amount)::int FROM {table} WHERE id IN (1, 2)"
    before, writers = server.number(total), [threading.Thread(target=write, args=(row,)) for row in (1, 2)]
    for writer in writers:
        writer.start()
    try:
        yield
    finally:
        is_over.set()
        for writer in writers:
            writer.join()
    assert not failures
    assert server.number(f"SELECT count(*) FROM {table} WHERE id = ANY (ARRAY{added})") == len(added) > 0
    assert server.number(total) == before + len(added)


def command(server, *arguments):
    return run(server, BINARY, *arguments, "--url", server.url.split("?")[0])


def branch_of(server):
    command(server, "branch", "pr", "--expires-in", "1 day")
    return replace(server, database=f"{server.database}/pr")


def review(server):
    with server.connect() as connection:
        assert connection.execute("SELECT * FROM minuet.merge_conflicts('pr', 'main')").fetchall() == []
        deleted = connection.execute("SELECT sum(deleted) FROM minuet.merge_preview('pr', 'main')").fetchone()[0]
    return command(server, "diff", "pr"), deleted


def revert_merge(server):
    (merge,) = server.row("SELECT id FROM minuet.log WHERE kind = 'merge' LIMIT 1")
    server.execute(f"REVERT '{merge}'")


def columns(server, table):
    return server.row(
        f"SELECT array_agg(attname::text ORDER BY attnum) FROM pg_attribute "
        f"WHERE attrelid = '{table}'::regclass AND attnum > 0 AND NOT attisdropped"
    )[0]


def test_django(minuet):
    def manage(server, *arguments):
        variables = {"DJANGO_SETTINGS_MODULE": "settings", "PYTHONPATH": str(HERE / "django_team")}
        return run(server, sys.executable, "-m", "django", *arguments, variables=variables)

    def applied():
        plan = manage(minuet, "showmigrations", "--plan").splitlines()
        return [line.split()[1] for line in plan if line.startswith("[X]")]

    manage(minuet, "migrate", "store", "0001")
    minuet.execute(f"INSERT INTO store_order (amount) SELECT generate_series(1, {ROWS})")
    with live_writes(minuet, "INSERT INTO store_order (amount) VALUES (1)", "store_order"):
        branch = branch_of(minuet)
        manage(branch, "migrate", "store")
        manage(branch, "migrate", "sessions")
        manage(branch, "makemigrations", "--check")
        large = "from store.models import Order; print(Order.objects.filter(size='large').count())"
        assert int(manage(branch, "shell", "--no-imports", "-c", large)) == ROWS - 1000

        # One migration that the branch has run too, and one that it has not.
        manage(minuet, "migrate", "sessions")
        manage(minuet, "migrate", "contenttypes")
        diff, deleted = review(minuet)
        assert "ADD size" in diff and "store_refund" in diff and "django_session" not in diff and deleted == 0

        command(minuet, "merge", "pr")
        manage(minuet, "migrate", "--check")
        assert minuet.number("SELECT count(*) FROM django_migrations") == len(applied())
        assert minuet.number("SELECT count(*) FROM store_order WHERE size = 'large'") == ROWS - 1000

        revert_merge(minuet)
        assert [name for name in applied() if not name.startswith("contenttypes")] == [
            "sessions.0001_initial",
            "store.0001_initial",
        ]
        assert columns(minuet, "store_order") == ["id", "amount"]
        manage(minuet, "migrate")


def test_alembic(minuet):
    def alembic(server, *arguments):
        return run(server, sys.executable, "-m", "alembic", "-c", HERE / "alembic_team/alembic.ini", *arguments)

    alembic(minuet, "upgrade", "sales")
    minuet.execute(f"INSERT INTO sale (amount) SELECT generate_series(1, {ROWS})")
    with live_writes(minuet, "INSERT INTO sale (amount) VALUES (1)", "sale"):
        branch = branch_of(minuet)
        alembic(branch, "upgrade", "cents")
        assert branch.number("SELECT count(*) FROM sale WHERE cents <> amount * 100") == 0

        # Main runs the first of the branch's two revisions.
        alembic(minuet, "upgrade", "states")
        with minuet.connect() as connection:
            query = "SELECT DISTINCT kind, column_name FROM minuet.merge_conflicts('pr', 'main')"
            # Its new rows have no cents, so the merge must be told how to fill those.
            assert connection.execute(query).fetchall() == [("not null", "cents")]
            ddl = connection.execute("SELECT ddl FROM minuet.schema_diff('main', 'pr')").fetchall()
            assert len(ddl) == 1 and "ADD cents" in ddl[0][0]

        command(minuet, "merge", "pr", "--using", "sale.cents = amount * 100")
        assert alembic(minuet, "current").split() == ["cents", "(head)"]
        assert minuet.number(f"SELECT count(*) FROM sale WHERE id BETWEEN 3 AND {ROWS} AND cents <> amount * 100") == 0

        revert_merge(minuet)
        assert alembic(minuet, "current").split() == ["states"]
        assert columns(minuet, "sale") == ["id", "amount", "state"]


def test_dbt(minuet, tmp_path):
    def dbt(server, *arguments, **settings):
        project = str(HERE / "dbt_team")
        variables = {"DBT_PROJECT_DIR": project, "DBT_PROFILES_DIR": str(HERE / "dbt_project")}
        variables |= {"DBT_TARGET_PATH": str(tmp_path), "DBT_LOG_PATH": str(tmp_path)}
        return run(server, CACHE / "dbt/bin/dbt", *arguments, "--vars", json.dumps(settings), variables=variables)

    minuet.execute(
        # dbt reads live tables in a block, and does not retry after 40001.
        f"ALTER DATABASE {minuet.database} SET default_transaction_isolation = 'read committed'",
        "CREATE TABLE sale (id serial PRIMARY KEY, amount int)",
        f"INSERT INTO sale (amount) SELECT generate_series(1, {ROWS})",
    )
    dbt(minuet, "build")
    with live_writes(minuet, "INSERT INTO sale (amount) VALUES (1)", "sale"):
        branch = branch_of(minuet)
        assert "ERROR=0" in dbt(branch, "build", with_counts=True)

        # The nightly run rebuilds the same models on main.
        dbt(minuet, "build")
        with minuet.connect() as connection:
            conflicts = connection.execute("SELECT table_name FROM minuet.merge_conflicts('pr', 'main')").fetchall()
            assert conflicts == [("bands",)]
        with pytest.raises(AssertionError, match="bands"):
            command(minuet, "merge", "pr")

        command(minuet, "merge", "pr", "--on-conflict", "theirs")
        assert columns(minuet, "bands") == ["band", "amount", "sales"]
        assert minuet.number("SELECT count(*) FROM top_band") == 1
        assert "ERROR=0" in dbt(minuet, "test", with_counts=True)

        revert_merge(minuet)
        assert columns(minuet, "bands") == ["band", "amount"]
        assert "ERROR=0" in dbt(minuet, "build")
