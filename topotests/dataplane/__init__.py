"""What the fast path does to packets."""
