"""Model files: from TOML to a checked description, and from that to a `Model`."""
