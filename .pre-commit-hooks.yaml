- id: edify-fmt
  name: edify fmt
  description: Format updater-scripts, and mend CRLF, a BOM and curly quotes.
  entry: edify fmt
  language: python
  files: (^|/)updater-script$|\.edify$
- id: edify-check
  name: edify check
  description: Check the package. If it is not at the repository's top, name its folder in args.
  entry: edify check
  args: [.]
  language: python
  pass_filenames: false
  always_run: true # removing a file can break the script too
