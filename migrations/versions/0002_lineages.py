"""Versions that hold different observations"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Each ingested version starts a lineage. `archive upgrade` then joins those that are one."""
    op.add_column(
        "store_versions", sa.Column("lineage", sa.Integer(), nullable=False, server_default="1")
    )
    op.add_column(
        "store_versions",
        sa.Column("findable", sa.Boolean(), nullable=False, server_default=sa.true()),
    )
    op.execute("""
        UPDATE store_versions SET lineage = COALESCE((
            SELECT MAX(o.version) FROM store_versions o
            WHERE o.file_id = store_versions.file_id AND o.version <= store_versions.version
            AND o.change = 'ingested'
        ), 1) WHERE version > 1
    """)
    op.execute("""
        UPDATE store_versions SET findable = (1 = 0) WHERE EXISTS (
            SELECT 1 FROM store_versions o
            WHERE o.file_id = store_versions.file_id AND o.version > store_versions.version
            AND o.lineage = store_versions.lineage
        )
    """)
