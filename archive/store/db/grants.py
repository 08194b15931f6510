"""This module extends the privileges of PostgreSQL's roles to tables and views that come later."""

from __future__ import annotations

from collections.abc import Sequence

import sqlalchemy as sa

from archive.store.db.session import Session

_SELECT_GRANTS = sa.text("""
    SELECT privilege_type AS privilege,
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) AS text) END AS role
    FROM pg_class, aclexplode(relacl)
    WHERE pg_class.oid = to_regclass(quote_ident(:relation)) AND grantee <> relowner
""")


def read_grants(session: Session, relation: str) -> Sequence[sa.Row]:
    """Return the privileges on a table or view, except its owner's. SQLite has none."""
    return session.all(_SELECT_GRANTS, relation=relation) if session.postgres else ()


def apply_grants(session: Session, grants: Sequence[sa.Row], relation: str) -> None:
    for grant in grants:
        session.run(f'GRANT {grant.privilege} ON "{relation}" TO {grant.role}')
