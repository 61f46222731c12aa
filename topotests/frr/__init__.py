"""srv6d beside FRR's daemons."""
