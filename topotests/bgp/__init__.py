"""BGP with other speakers."""
