"""`edify check`: what is wrong with a script or a package, found without running it.

package.py looks at the layout and the update-binary, and hands the script to script.py. That runs
the language's own checks, then the rules that know what the device functions do: arguments.py for
one call at a time, and sequence.py for what depends on the calls before.
"""
