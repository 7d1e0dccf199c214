"""A Virtual A/B update writes its logical partitions into snapshots, which are merged later.

    none → initiated → unverified → merging → merge completed → none
           (written)   (may boot)   (no way back)

Until the merge the old slot's bytes do not change, and discarding the snapshots undoes the update.

cow_plan.py says what each block of a partition becomes, and target.py writes that. room.py finds
the room. lifecycle.py has the states, merging.py the merge, and what must precede a wipe.
"""

# A rehearsal knows recovery's two answers to a lack of room by these words.
NO_WAY_BACK = "There is no way back"
NEEDS_SNAPSHOTS = "In recovery only a full package can do without snapshots"
