"""The Library record, and the files that hold one. `formats.field.libraries` reads one from any source."""
