"""From a user's arguments to a problem that is laid out on the ranks."""
