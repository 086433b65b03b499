"""A privacy statement about a finished run, as text, Markdown, JSON or HTML."""
