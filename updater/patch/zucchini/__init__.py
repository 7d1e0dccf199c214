"""Makes and applies ZUCCHINI patches between executables, as Android 13 and later have them.

When code moves, every pointer and branch across the move changes, which bloats a plain diff.
Zucchini leaves those out. A patch cuts the target into elements (an ELF file, a DEX file or raw
bytes), and builds each in three steps:

1. Copy runs of the old element, called equivalences, and fill the gaps from the patch.
2. Add to single bytes of what was copied.
3. Find the references in the old element, and aim each copied one at its new target.

The patch does not say where the references are: it holds one number for each, in order. So they
must be found exactly as Android's disassemblers find them, mistakes included.

container.py parses a patch, apply.py does steps 1 and 2, and references.py does step 3 with the
kinds of reference that elf.py and dex.py list. maker.py makes a patch, of what equivalences.py
finds.
"""

from updater.patch.zucchini.apply import apply_zucchini

__all__ = ["apply_zucchini"]
