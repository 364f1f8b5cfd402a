"""When a run ends, and with which status: motion says when to look, and a proof decides."""
