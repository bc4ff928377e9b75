"""What is found out about a problem's filters: scores, words and tables, and how they are stored."""
