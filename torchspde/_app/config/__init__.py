"""From what people type to checked settings, problems and schemes."""
