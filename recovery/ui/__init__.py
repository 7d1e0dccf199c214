"""Three views draw one stream of events: urwid, plain text and JSON lines."""
