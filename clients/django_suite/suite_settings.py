"""Settings for Django's own tests. They run in two databases that exist already, as either may be a branch."""

import os


def database(name: str) -> dict[str, object]:
    return {"ENGINE": "django.db.backends.postgresql", "NAME": name, "TEST": {"NAME": name}}


DATABASES = {"default": database(os.environ["PGDATABASE"]), "other": database(os.environ["OTHER_DATABASE"])}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
SECRET_KEY = "for the tests"
TEST_RUNNER = "suite_runner.Runner"
USE_TZ = False
