"""From files and tables to checked columns."""
