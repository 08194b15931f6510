"""Arrays and heaps as compressed chunks, each kept once under the hash of its bytes.

`backend.py` says what a store of chunks does. `in_database.py` keeps them as rows, and `packs.py`
in an object store: `folder.py` or `s3.py`. `configure.py` knows which one an archive has, and
`init_arrays.py` chooses or changes it. `ownership.py` says which database may change the packs.
"""
