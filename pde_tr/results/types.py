"""What results are stored as."""

from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]
"""An object of a stored file, as docs/formats.md describes it."""
Row: TypeAlias = dict[str, Any]
"""A row of the history, by column."""
Fields: TypeAlias = dict[str, Any]
"""`Function`s, `Trajectory`s, numbers and lists of them, by name."""
