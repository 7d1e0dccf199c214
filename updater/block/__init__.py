"""Block OTAs: range sets, transfer lists, stashes and resume."""
