import gc
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from archive import Archive, examples
from tests import postgres, s3
from tests.releases import Release
from tests.support import SAMPLES, need, put

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="Also the cases marked thorough.")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "thorough(*words): cases with such a word in their id need --thorough"
    )


def _is_thorough(item):
    mark = item.get_closest_marker("thorough")
    return mark and any(word in item.name.removeprefix(item.originalname) for word in mark.args)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("thorough"):
        config.hook.pytest_deselected(items=[item for item in items if _is_thorough(item)])
        items[:] = [item for item in items if not _is_thorough(item)]
    gc.freeze()  # No collection need walk through all that the tests have imported.
    gc.set_threshold(50_000)  # The command sets the same, since rows are many and short-lived.


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in ("COLUMNS", "ARCHIVE_DB", "ARCHIVE_TOKEN", "ARCHIVE_AUTHORITY"):
        monkeypatch.delenv(name, raising=False)
    os.unsetenv("COLUMNS")  # readline sets it where os.environ does not see it.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)  # No test may reach a real bucket.


DATABASES = ["sqlite", "postgresql"]


@pytest.fixture(scope="session")
def cluster():
    need(postgres.programs(), "PostgreSQL")
    running = postgres.Cluster("fsync=off", "autovacuum=off", "max_connections=200")
    yield running
    running.remove()


def _location(request, folder):
    if request.param == "sqlite":
        return str(folder / "archive.db")
    return request.getfixturevalue("cluster").new_database()


@pytest.fixture(params=DATABASES)
def db(request, tmp_path):
    location = _location(request, tmp_path)
    cluster = request.getfixturevalue("cluster") if request.param == "postgresql" else None
    yield location
    if cluster:  # It is dropped before its files reach the disk.
        cluster.drop(location)


@pytest.fixture(scope="session")
def s3_server():
    server = s3.Server()
    yield server
    server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """Provide the URL of an empty bucket, and set the variables that reach it."""
    for name, value in s3_server.variables.items():
        monkeypatch.setenv(name, value)
    with s3_server.bucket() as url:
        yield url


@pytest.fixture(params=["database", "folder", "s3"])
def arrays(request, tmp_path):
    """Provide the `arrays` argument of `init`, for each kind of chunk store."""
    if request.param == "s3":
        return f"{request.getfixturevalue('bucket')}/sky"
    return tmp_path / "arrays" if request.param == "folder" else None


@pytest.fixture
def sky(db):
    """Provide an empty archive, on each database."""
    with Archive(db) as opened:
        yield opened


@pytest.fixture
def lite(tmp_path):
    """Provide an empty SQLite archive, for tests that do not depend on the database."""
    with Archive(tmp_path / "archive.db") as opened:
        yield opened


@pytest.fixture
def backup(tmp_path):
    """Provide the archive in which `support.refresh` makes or updates a backup."""
    with Archive(tmp_path / "backup.db") as opened:
        yield opened


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture(scope="session")
def example_bytes():
    return examples.build_example_files()


@pytest.fixture
def example_folder(data, example_bytes):
    for name, content in example_bytes.items():
        put(data / name, content)
    return data


@pytest.fixture(scope="session", params=DATABASES)
def sampled(request, tmp_path_factory):
    """Provide an archive of the samples, whose originals are gone. Tests must not change it."""
    if not SAMPLES.is_dir():
        pytest.skip("../shared/samples is absent")
    folder = tmp_path_factory.mktemp("sampled")
    for path in SAMPLES.glob("*/*"):
        put(folder / "samples" / path.relative_to(SAMPLES), path.read_bytes())
    with Archive(_location(request, folder)) as opened:
        opened.ingest(folder / "samples")
        shutil.rmtree(folder / "samples")
        yield opened


@pytest.fixture
def mount():
    """Provide a function that takes the arguments of `mount`, and mounts a new folder."""
    points = []

    def mounted(*arguments):
        point = Path(tempfile.mkdtemp(prefix="skyledger-"))  # PostgreSQL's user can get there.
        if subprocess.run(["mount", *arguments, point], capture_output=True).returncode:
            point.rmdir()
            pytest.skip("file systems cannot be mounted here")
        points.append(point)
        return point

    yield mounted
    for point in points:
        subprocess.run(["umount", "--lazy", point], check=True)
        point.rmdir()


@pytest.fixture(scope="session")
def release(request, tmp_path_factory):
    """Provide the release that wrote a revision. The test gives that as an indirect parameter."""
    return Release(request.param, tmp_path_factory.mktemp("release"))
