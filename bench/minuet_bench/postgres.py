"""A scratch PostgreSQL 15: durable, and with memory enough for the data."""

import os
import pwd
import shutil
import subprocess
from contextlib import AbstractContextManager
from pathlib import Path

from . import BenchmarkError
from .server import HOST, Account, Server, free_port, serving

PACKAGED_PROGRAMS = ("/usr/lib/postgresql/15/bin", "/usr/pgsql-15/bin", "/opt/homebrew/opt/postgresql@15/bin")
SETTINGS = {
    "listen_addresses": HOST,
    "unix_socket_directories": "",
    "max_connections": "300",
    "fsync": "on",
    "synchronous_commit": "on",
    "shared_buffers": "1GB",
    "effective_cache_size": "4GB",
    "work_mem": "64MB",
    "maintenance_work_mem": "256MB",
    "max_wal_size": "4GB",
    "random_page_cost": "1.1",
    # pg_dump locks every table.
    "max_locks_per_transaction": "256",
    # Compiling takes longer than it saves on queries this short.
    "jit": "off",
}


def find_programs(given: Path | None) -> Path:
    """The directory that holds initdb, postgres and pgbench."""
    candidates = str(given) if given else os.pathsep.join([*PACKAGED_PROGRAMS, *os.get_exec_path()])
    initdb = shutil.which("initdb", path=candidates)
    if initdb is None:
        raise BenchmarkError("initdb was not found: install PostgreSQL 15, or name its directory with --postgres-bin")
    return Path(initdb).resolve().parent


def start_postgres(programs: Path, scratch: Path) -> AbstractContextManager[Server]:
    data, account = scratch / "postgres", unprivileged_account()
    data.mkdir()
    if account.user is not None:
        scratch.chmod(0o711)
        shutil.chown(data, account.user, account.group)
    initdb = [str(programs / "initdb"), "-D", str(data), "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C"]
    done = subprocess.run(
        initdb, capture_output=True, text=True, check=False, cwd=scratch, user=account.user, group=account.group
    )
    if done.returncode != 0:
        raise BenchmarkError(f"initdb failed:\n{done.stderr}")
    server = Server("PostgreSQL", free_port())
    settings = [f"--{name}={value}" for name, value in SETTINGS.items()]
    return serving(server, [programs / "postgres", "-D", data, "-p", str(server.port), *settings], scratch, account)


def unprivileged_account() -> Account:
    """PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return Account()
    try:
        entry = pwd.getpwnam("postgres")
    except KeyError:
        entry = pwd.getpwnam("nobody")
    return Account(entry.pw_uid, entry.pw_gid)
