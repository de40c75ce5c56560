"""Runs Django's tests in the databases that it is given, and writes each one's outcome to the file `OUTCOMES`."""

import json
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import ClassVar
from unittest import TestCase, TextTestResult, mock

from django.db import connections
from django.test.runner import DiscoverRunner


def name_of(test: TestCase) -> str:
    """A subtest counts as its test."""
    return getattr(test, "test_case", test).id()


def last_error(traceback: str) -> str:
    return re.split(r"\n(?=[\w.]+:)", traceback)[-1].strip()


class Result(TextTestResult):
    passed: ClassVar[list[str]] = []

    def addSuccess(self, test: TestCase) -> None:  # noqa: N802
        super().addSuccess(test)
        self.passed.append(test.id())


class Runner(DiscoverRunner):
    def get_resultclass(self) -> type[Result]:
        return Result

    def setup_databases(self, **options: object) -> object:
        with ExitStack() as patches:
            for connection in connections.all():
                patches.enter_context(mock.patch.object(connection.creation, "_create_test_db"))
            return super().setup_databases(**options)

    def teardown_databases(self, old_config: object, **options: object) -> None:
        connections.close_all()

    def suite_result(self, suite: object, result: Result, **options: object) -> int:
        failed = {name_of(test): last_error(traceback) for test, traceback in result.failures + result.errors}
        Path(os.environ["OUTCOMES"]).write_text(json.dumps({"passed": result.passed, "failed": failed}))
        return 0
