"""This module runs a throw-away PostgreSQL cluster, with its socket in its own folder."""

import glob
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit


def programs():
    found = shutil.which("initdb") or max(
        glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None
    )
    return Path(found).resolve().parent if found else None


class Cluster:
    def __init__(self, *settings, disk=None):
        self.folder = Path(tempfile.mkdtemp(prefix="skyledger-pg-", dir=disk))
        self._user = {}
        if os.geteuid() == 0:  # initdb refuses root
            shutil.chown(self.folder, "nobody")
            self._user = {"user": "nobody"}
        self._settings = " ".join(f"-c {setting}" for setting in ("listen_addresses=", *settings))
        self._count = 0
        self._run(
            "initdb", "-D", "data", "-U", "sky", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"
        )
        self.start()

    def _run(self, program, *arguments):
        command = [programs() / program, *arguments]
        subprocess.run(
            command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **self._user
        )

    def start(self):
        self._admin = None  # A connection, once it is needed.
        self._run(
            "pg_ctl",
            "-D",
            "data",
            "-l",
            "log",
            "-o",
            f"-k {self.folder} {self._settings}",
            "-w",
            "start",
        )
        self._pid = int((self.folder / "data/postmaster.pid").read_text().split()[0])

    def stop(self):
        self._run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    def kill(self):
        """Stop a cluster whose disk has gone. It may be dying already."""
        with suppress(ProcessLookupError):
            os.kill(self._pid, signal.SIGQUIT)

    def remove(self):
        self.stop()
        shutil.rmtree(self.folder)

    def url(self, name):
        return f"postgresql://sky@/{name}?host={self.folder}"

    def execute(self, statement):
        import psycopg

        if self._admin is None:
            self._admin = psycopg.connect(self.url("postgres"), autocommit=True)
        self._admin.execute(statement)

    def new_database(self):
        self._count += 1
        self.execute(f"CREATE DATABASE sky{self._count} STRATEGY FILE_COPY")
        return self.url(f"sky{self._count}")

    def drop(self, url):
        self.execute(f"DROP DATABASE IF EXISTS {urlsplit(url).path[1:]} WITH (FORCE)")
