"""Reads a user's files of what to forget.

`sources` picks a reader for each file, which yields records under the roles that `columns` finds. `rows` turns records
into rows of prompt and answer, and `loading` checks them and returns a data set.
"""
