"""Declares the one C extension. Where it cannot be built, its Python twin is used instead."""

from setuptools import Extension, setup

puff = Extension(
    "updater.patch._puff",
    sources=["updater/patch/_puff.c"],
    depends=["updater/patch/_huffman.h"],
    optional=True,
)
setup(ext_modules=[puff])
