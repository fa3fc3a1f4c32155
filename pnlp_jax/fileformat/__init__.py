"""Arrays and a manifest on disk, and checkpoints."""
