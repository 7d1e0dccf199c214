"""Dynamic partitions: the table at the start of `super`, in the format of Android's liblp."""
