"""Builds a signed package from target files.

tree, image, target_files     read a build
build, job                    check the request, then sign what a writer has zipped
file_package, block_package   write an updater-script and what it installs
ab_package                    writes a payload
matching                      finds each target block's source, for both block and A/B
"""
