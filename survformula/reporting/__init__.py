"""Internal: text, HTML, LaTeX, CSV, Word, Excel and plots, from plain tables and curves. It knows no model."""
