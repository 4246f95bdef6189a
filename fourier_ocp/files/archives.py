"""Zip archives from elsewhere, which solutions, checkpoints and workbooks all are."""

import zipfile

# Our own files are not compressed. One that is may grow by this many bytes, and beyond the first few by this factor.
MOST_BYTES, SPARE_BYTES, MOST_GROWTH = 500_000_000, 2**24, 30


def require_intact(archive: zipfile.ZipFile, size: int, growth: int = MOST_GROWTH) -> None:
    """Raises a ValueError, before anything large is unpacked."""
    entries, limit = archive.infolist(), min(growth * size + SPARE_BYTES, size + MOST_BYTES)
    # The other kinds of compression are unpacked without a limit.
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise ValueError("it is compressed in a way that NumPy does not use")
    if (unpacked := sum(entry.file_size for entry in entries)) > limit:
        raise ValueError(
            f"it is too large when unpacked: {unpacked / 1e6:,.0f} MB, where the limit for a file of its size is "
            f"{limit / 1e6:,.0f} MB"
        )
    # Neither NumPy nor torch verifies the checksums before it parses what they cover.
    if name := archive.testzip():
        raise ValueError(f"wrong checksum in {name}")
