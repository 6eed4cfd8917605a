"""Tables, in and out.

A table is read in three steps. `containers` gives its `Cells`. `layout` says where the header and the rows lie, as it
is told or as `guess` proposes. `table` then parses, in bulk, the columns that are asked for.
"""
