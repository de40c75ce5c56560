"""A pytest plugin for SQLAlchemy's dialect suite. It writes each test's outcome to the file `OUTCOMES`."""

import json
import os
from pathlib import Path

import pytest

passed: set[str] = set()
failed: dict[str, str] = {}


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart() -> None:
    """SQLAlchemy would first install `citext` and `hstore`, which are written in C, for other suites than this."""
    from sqlalchemy.dialects.postgresql import provision

    provision._extensions.clear()


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    _, group, name = report.nodeid.split("::", 2)
    # A class's name ends in the server's version.
    test = f"{group.partition('_postgresql')[0]}::{name}"
    if report.failed:
        failed.setdefault(test, report.longrepr.reprcrash.message)
    elif report.passed and report.when == "call":
        passed.add(test)


def pytest_sessionfinish() -> None:
    Path(os.environ["OUTCOMES"]).write_text(json.dumps({"passed": sorted(passed - failed.keys()), "failed": failed}))
