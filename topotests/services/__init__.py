"""VPNs, lines, policies and service chains."""
