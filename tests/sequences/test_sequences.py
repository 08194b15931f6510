import pytest

from tests.sequences.losses import LOSSES
from tests.sequences.runner import replay, run_sequences

SEQUENCES = {("sqlite", "short"): 40, ("postgresql", "short"): 8}
LONG = 10_000

REPLAY = """
from tests.sequences.losses import LOSSES
from tests.sequences.runner import replay
for steps in LOSSES:
    print(replay(steps))
"""


@pytest.mark.thorough("long")
@pytest.mark.parametrize("length", ["short", "long"])
@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_no_sequence_of_ordinary_commands_loses_data(request, database, length):
    cluster = request.getfixturevalue("cluster") if database == "postgresql" else None
    count = SEQUENCES.get((database, length), LONG)
    assert run_sequences(cluster, count) >= count


@pytest.mark.parametrize("release", ["0002"], indirect=True)
def test_the_invariant_notices_what_an_earlier_release_lost(release):
    failures = release.run(REPLAY).splitlines()
    assert ["HD " in failure for failure in failures] == [True] * len(LOSSES)
    assert [replay(steps) for steps in LOSSES] == [None] * len(LOSSES)
