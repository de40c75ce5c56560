"""TPC-H's rows: generated once for each scale, and loaded by COPY."""

import os
import select
import subprocess
import sys
import tempfile
from pathlib import Path

from . import BenchmarkError
from .server import Server

TABLES = ("region", "nation", "part", "supplier", "partsupp", "customer", "orders", "lineitem")
CHUNK_BYTES = 1 << 17


def generate(scale: float) -> Path:
    """The directory that holds a CSV file for each table."""
    cache = Path(os.environ["MINUET_BENCH_CACHE"])
    directory = cache / f"tpch-{scale:g}"
    if not directory.is_dir():
        # Only a whole set gets the name, so an interrupted run leaves nothing that looks finished.
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            files, generator = Path(scratch) / "csv", Path(sys.executable).with_name("tpchgen-cli")
            command = [str(generator), "csv", f"--scale-factor={scale:g}", f"--output-dir={files}"]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode != 0:
                raise BenchmarkError(f"tpchgen-cli failed:\n{done.stderr}")
            files.rename(directory)
    return directory


def load(server: Server, schema: str, directory: Path) -> None:
    server.execute(schema)
    for table in TABLES:
        copy(server, directory, table)


def copy(server: Server, directory: Path, table: str) -> None:
    with (
        server.connect() as connection,
        (directory / f"{table}.csv").open("rb") as file,
        connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv, HEADER)".encode()) as stream,
    ):
        while chunk := file.read(CHUNK_BYTES):
            stream.write(chunk)
            # libpq would otherwise queue all that the server has not taken yet, and move it up after each send.
            while connection.pgconn.flush():
                select.select([], [connection.fileno()], [])
