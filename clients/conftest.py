"""One Minuet and one PostgreSQL for the run, and a new database for each test."""

import itertools
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pytest
from harness import BINARY, Place
from minuet_bench.minuet import start_minuet
from minuet_bench.postgres import find_programs, start_postgres
from minuet_bench.server import Server
from playwright.sync_api import Browser, sync_playwright

NUMBERS = itertools.count()
# Where Debian installs pgTAP.
FLAGS = ["--extension-dir", "/usr/share/postgresql/15/extension"]


@pytest.fixture(scope="session")
def minuet_server() -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as scratch, start_minuet(BINARY, Path(scratch), *FLAGS) as server:
        yield server


@pytest.fixture(scope="session")
def postgres_server() -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as scratch, start_postgres(find_programs(None), Path(scratch)) as server:
        yield server


def new_database(server: Server) -> Server:
    name = f"test_{next(NUMBERS)}"
    server.execute(f"CREATE DATABASE {name}")
    return replace(server, database=name)


@pytest.fixture
def minuet(minuet_server: Server) -> Server:
    return new_database(minuet_server)


@pytest.fixture
def postgres(postgres_server: Server) -> Server:
    return new_database(postgres_server)


@pytest.fixture
def judge(postgres_server: Server) -> Server:
    """A database of PostgreSQL's, apart from any that the test's place has."""
    return new_database(postgres_server)


@pytest.fixture(params=["postgresql", "main", "branch", "snapshot"])
def place(request: pytest.FixtureRequest) -> Place:
    return Place(request.getfixturevalue("postgres" if request.param == "postgresql" else "minuet"), request.param)


@pytest.fixture(params=["postgresql", "main", "branch"])
def writable(request: pytest.FixtureRequest) -> Place:
    """For work that cannot be divided into writing and reading, as a snapshot needs."""
    return Place(request.getfixturevalue("postgres" if request.param == "postgresql" else "minuet"), request.param)


@pytest.fixture
def browser() -> Iterator[Browser]:
    quiet = ["--disable-background-networking", "--disable-quic"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet) as chromium,
    ):
        yield chromium
