"""This module clones databases and puts them back, as an administrator would."""

import os
import shutil
from contextlib import suppress


class SqliteFiles:
    def __init__(self, folder):
        self._folder = folder

    def address(self, name):
        return str(self._folder / f"{name}.db")

    def drop(self, name):
        with suppress(FileNotFoundError):
            os.unlink(self.address(name))

    def create(self, name):
        """Skyledger makes the file itself."""

    def clone(self, name, to):
        shutil.copyfile(self.address(name), self.address(to))

    def rename(self, name, to):
        os.rename(self.address(name), self.address(to))


class PostgresDatabases:
    def __init__(self, cluster):
        self._cluster = cluster
        self._prefix = f"sequence{os.getpid()}"

    def address(self, name):
        return self._cluster.url(f"{self._prefix}_{name}")

    def drop(self, name):
        self._cluster.drop(self.address(name))

    def _create(self, name, template):
        self._cluster.execute(
            f"CREATE DATABASE {self._prefix}_{name} TEMPLATE {template} STRATEGY FILE_COPY"
        )

    def create(self, name):
        self._create(name, "template0")

    def clone(self, name, to):
        self.drop(to)
        self._create(to, f"{self._prefix}_{name}")

    def rename(self, name, to):
        self._cluster.execute(f"ALTER DATABASE {self._prefix}_{name} RENAME TO {self._prefix}_{to}")
