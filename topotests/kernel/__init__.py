"""The kernel back end, and the fast path against Linux."""
