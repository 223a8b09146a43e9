"""What top, diff and decode share: the passes over the data that end in a list of keys."""
