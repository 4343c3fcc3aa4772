"""Text tables of poses, and the inference of what each column holds. This package is private.

`conversion.read_rows` drives these steps, which lead from a file's bytes to a `Trajectory`:

1. Decode. `_utils.files` unpacks gzip and detects the text's encoding.
2. Split. `table` separates the rows from the titles and comments above them, and keeps a sample of
   the rows for the next steps. `fields` detects the separator and recognises numbers.
3. Assign a role, such as "t", "x" or "qw", to each column (`layout`). `detection` takes the roles
   from the first of these that applies:
    - the caller's ``columns``;
    - the header (`from_header`). `header_line` splits it into names, `column_names` groups those
      into vectors, `pose_columns` picks the position and the rotation, and `index_columns` picks
      the time, the frame number and the image's name;
    - the caller's ``format``, or else the table's width and its first column.
4. Find the units of time and length, in the names or the comments (`units`).
5. Convert. `conversion` parses all the rows, has `io.pose_rows` check the poses and `timestamps`
   parse the times exactly, and sorts by time.

An ambiguous layout is an error, for which `hints` suggests the ``columns`` to pass.
"""
