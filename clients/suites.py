"""Other projects' own test suites: their sources, and the lists of their tests that do not pass."""

import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Collection, Mapping
from importlib.metadata import version
from pathlib import Path

from harness import CACHE, HERE, Place

SUITE_SECONDS = 7200
PGTAP_VERSION = "1.2.0"
PGTAP_SHA256 = "9c7c3de67ea41638e14f06da5da57bac6f5bd03fea05c165a0ec862205a5c052"


def unpacked(name: str, download: Callable[[Path], None]) -> Path:
    """A directory in the cache, from the archive that `download` puts into the directory that it is given."""
    source = CACHE / "sources" / name
    if not source.exists():
        source.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
            download(Path(scratch))
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(scratch, filter="data")
            (Path(scratch) / name).rename(source)
    return source


def source_of(package: str) -> Path:
    """The source distribution of the version that is installed. Only that has the tests."""

    def download(directory: Path) -> None:
        options = ["--quiet", "--no-deps", "--no-binary", package, "--dest", directory]
        subprocess.check_call([sys.executable, "-m", "pip", "download", *options, f"{package}=={version(package)}"])

    return unpacked(f"{package}-{version(package)}", download)


def pgtap_source() -> Path:
    """Debian keeps the source beside the package."""

    def download(directory: Path) -> None:
        listing = subprocess.check_output(["apt-get", "download", "--print-uris", "pgtap"], cwd=directory, text=True)
        archive = listing.split("'")[1].rpartition("/")[0] + f"/pgtap_{PGTAP_VERSION}.orig.tar.gz"
        target = directory / "pgtap.tar.gz"
        subprocess.check_call(["/usr/lib/apt/apt-helper", "download-file", archive, target, f"SHA256:{PGTAP_SHA256}"])

    return unpacked(f"pgtap-{PGTAP_VERSION}", download)


def known_failures(suite: str) -> set[str]:
    """Each paragraph of the file is a reason, in lines that start with #, and then the tests that fail for it."""
    tests = set()
    paragraphs = (HERE / "known_failures" / f"{suite}.txt").read_text().strip().split("\n\n")
    for paragraph in filter(None, paragraphs):
        assert paragraph.startswith("# "), f"no reason is given for {paragraph}"
        tests |= {line for line in paragraph.splitlines() if not line.startswith("#")}
    return tests


def check(suite: str, place: Place, passed: Collection[str], failed: Mapping[str, str], least_passed: int) -> None:
    """Exactly the listed tests fail on Minuet, and none on PostgreSQL. `failed` has each one's error."""
    print(f"{suite} on {place.kind}: {len(passed)} passed, {len(failed)} failed")
    known = set() if place.kind == "postgresql" else known_failures(suite)
    news = [f"fails: {test}\n    {error}" for test, error in sorted(failed.items()) if test not in known]
    news += [f"is listed, but did not fail: {test}" for test in sorted(known - failed.keys())]
    print(*news, sep="\n")
    assert not news, f"{len(news)} tests differ from known_failures/{suite}.txt"
    assert len(passed) >= least_passed, "tests were skipped, or never ran"
