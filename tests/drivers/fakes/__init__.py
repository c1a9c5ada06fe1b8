"""Stand-ins for hardware, each beneath its vendor's real library."""
