"""What `memory=` stores, and the keys that keep it from going stale."""
