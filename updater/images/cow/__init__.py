"""Android's copy-on-write store (COW) turns a partition's old bytes into its new ones.

A COW holds at most one operation for each block. A block with none is read from the base, the
partition under the snapshot. Copies and xors read the source, the partition as it was before the
update. The two start on the same extents, so a merge must do those operations first, and in an
order in which none reads a block that another has overwritten.

format.py has the layouts, reader.py and writer.py go to and from them, view.py is the partition as
the snapshot shows it, merge.py writes that into the base, and order.py finds an order for copies.
"""
