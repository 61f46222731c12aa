"""Networks and helpers that several of srv6d's own labs use. Unlike the rest, they may change."""
