"""Internal: formula text and a table in, validated arrays and a reusable encoding out."""
