"""Internal: what a fit returns, and how it is printed."""
