"""Views of one stream of events: urwid, plain text and JSON lines."""
