//! What `status` says when data is out of reach, and the commands that could give up a last copy.
