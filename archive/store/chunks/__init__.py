"""This package stores arrays and heaps as compressed chunks, each once under its SHA-256.

`backend.py` says what a chunk store does. `in_database.py` keeps chunks as rows. `packs.py` joins
them into files, called packs, in an object store (`folder.py` or `s3.py`). `configure.py` opens the
chunk store that an archive has, and `init_arrays.py` chooses or changes it. `ownership.py` decides
which database may change the packs.
"""
