"""Commands, the API, monitoring, packages and the manual."""
