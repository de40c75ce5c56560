"""Where a client works, and running clients that are programs."""

import os
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from minuet_bench.server import HOST, Server

HERE = Path(__file__).parent
CACHE = Path(os.environ["MINUET_CLIENTS_CACHE"])
BINARY = Path(os.environ.get("MINUET_BINARY", HERE.parent / "target/release/minuet"))
CHINOOK = HERE.parent.parent / "shared/data/chinook/Chinook_PostgreSql.sql"
PROGRAM_SECONDS = 600


@dataclass(frozen=True)
class Place:
    """An empty database, and which of its versions the client is to use."""

    server: Server
    # "main", "branch" or "snapshot"; or "postgresql", which shows that the test itself is right.
    kind: str

    def open(self) -> Server:
        """Where the client is to write. It makes the branch."""
        if self.kind != "branch":
            return self.server
        self.server.execute("CREATE BRANCH b")
        return replace(self.server, database=f"{self.server.database}/b")

    def set_isolation(self, level: str) -> None:
        self.server.execute(f"ALTER DATABASE {self.server.database} SET default_transaction_isolation = '{level}'")

    def assert_main_is_untouched(self) -> None:
        if self.kind == "branch":
            assert self.server.number("SELECT count(*) FROM minuet.log") == 0

    def exercise(self, write: Callable[[Server], None], read: Callable[[Server], None]) -> None:
        """`write` builds a schema with rows, and `read` checks them without changing anything."""
        main, target = self.server, self.open()
        write(target)
        if self.kind == "snapshot":
            main.execute("CREATE SNAPSHOT s", "DROP SCHEMA public CASCADE", "CREATE SCHEMA public")
        if self.kind in ("branch", "snapshot"):
            assert main.number("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'") == 0
        if self.kind == "snapshot":
            main.execute(f"ALTER DATABASE {main.database} SET minuet.as_of = 's'")
        read(target)


def environment(server: Server) -> dict[str, str]:
    return {"PGHOST": HOST, "PGPORT": str(server.port), "PGUSER": "postgres", "PGDATABASE": server.database}


def run(server: Server, *command: str | Path, stdin: str = "", variables: Mapping[str, str] | None = None) -> str:
    """The output of a program that finds the server through libpq's variables. It must succeed."""
    env = {**os.environ, **environment(server), **(variables or {})}
    done = subprocess.run(command, input=stdin, env=env, capture_output=True, text=True, timeout=PROGRAM_SECONDS)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def psql(server: Server, script: str) -> str:
    return run(server, "psql", "-Xq", "-v", "ON_ERROR_STOP=1", stdin=script)


def load_every_object(server: Server) -> None:
    # A role outlives the database of the test that made it.
    add_reader(server)
    psql(server, (HERE.parent / "sql/every_object.sql").read_text().replace("CREATE ROLE reader;", ""))


def load_chinook(server):
    if not CHINOOK.exists():
        pytest.skip(f"{CHINOOK} is absent")
    # The script starts by making a database of its own.
    psql(server, CHINOOK.read_text(encoding="utf-8-sig").split("\\c chinook;")[1])


def add_reader(server: Server) -> None:
    if server.number("SELECT count(*) FROM pg_roles WHERE rolname = 'reader'") == 0:
        server.execute("CREATE ROLE reader")
