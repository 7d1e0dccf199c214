"""An author's tools: `edify new`, edify.toml, the reports of `edify check`, and `ota pack`."""
