def headlines(cell):
    raise SystemExit
