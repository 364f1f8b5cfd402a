"""Methods from the literature, one short file each."""
