"""Every step from an older store or pickle to today's. Nothing else knows of an old format.

Importing this registers the old records and the old module names, and imports no heavy library.
"""

from . import pickles, records  # noqa: F401
