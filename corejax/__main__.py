"""``python -m corejax``."""

from ._cli.commands import main

raise SystemExit(main())
