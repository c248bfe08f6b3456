"""The risk of a book: a second stage, which reads its members' results and has no I/O."""
