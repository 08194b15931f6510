"""Random sequences of ordinary commands are checked against a model of what the user owns.

    python -m tests.sequences sqlite|postgresql SEQUENCES [SEED]

`model.py` has the files and the model, and `places.py` the databases. A new command adds its step
to `machine.py`.
"""
