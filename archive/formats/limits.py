"""A file beyond these sizes is refused. docs/safety.md states them for users."""

MAX_CARDS_PER_HEADER = 200_000
MAX_CARDS_PER_FILE = 1_000_000
MAX_PARTS = 50_000
MAX_AXES = 999

# Any compressed file may expand to the floor, as blank images do; beyond it, only by the ratio.
EXPANSION_FLOOR = 512 << 20
MAX_EXPANSION = 200
