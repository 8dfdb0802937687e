"""What the methods share: their input and output, scaled coordinates, proved supports, searches and size checks."""
