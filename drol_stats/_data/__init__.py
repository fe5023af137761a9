"""From what users pass to checked sources and a target."""
