"""Formats that are not read, so that a refusal can name them."""

import re

#: By the bytes that they begin with.
BINARY = {
    b"\x89HDF": "HDF5",
    b"CDF": "NetCDF",
    b"SQLite format": "an SQLite database",
    b"\xd0\xcf\x11\xe0": "an old Excel file",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"Obj\x01": "Avro",
    b"ORC": "ORC",
    b"RDX": "R's own format",
    b"X\n\0\0": "R's own format",
    b"<stata_dta>": "Stata's format",
    b"$FL2": "SPSS's format",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"PAR1": "Parquet, which is read only as data",
    b"ARROW1": "Feather, which is read only as data",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
}
#: Text that holds no table, by how it begins.
NO_TABLE = {
    r'\s*(?:\{\s*"[^"\n]*"\s*:|\[\s*[\[{])': "JSON",
    r"(?i)\s*<(?:\?xml|!doctype|html|table)": "XML or HTML",
    r"(?i)(?>(?:\s|%[^\n]*+)*)@relation": "ARFF",
}


def binary_format(data: bytes) -> str:
    return next((name for start, name in BINARY.items() if data.startswith(start)), "of no known format")


def text_format(head: str) -> str | None:
    return next((name for opening, name in NO_TABLE.items() if re.match(opening, head)), None)
