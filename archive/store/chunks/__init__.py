"""Arrays and heaps as compressed chunks, each kept once under the hash of its bytes.

`contract.py` says what a home of chunks does. `inline.py` keeps them in the database, and
`packs.py` on a shelf: `folder.py` or `s3.py`. `homes.py` knows which one an archive has,
and `setup.py` chooses or changes it. `ownership.py` says which database may change a shelf.
"""
