"""The trained surfaces: queries, storage and export. Free of Lightning."""
