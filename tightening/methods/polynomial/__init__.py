"""What the sum-of-squares methods share: scaled coordinates, chains, proved supports, searches and sizes."""
