"""`edify lsp`: the checker, the function registry and the formatter, for editors."""
