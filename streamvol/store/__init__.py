"""The state folder: a journal, checkpoints and an archive, behind one door, `Store`."""
