"""Problem files, and the matrices and logs that they refer to."""
