"""One module for each file format. Each gives the file's numbers as they were stored."""
