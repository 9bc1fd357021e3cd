"""Physical systems, one a folder, beside what several of them share."""
