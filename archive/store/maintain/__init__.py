"""Operations on a whole database: checking, copying, deleting and upgrading."""
