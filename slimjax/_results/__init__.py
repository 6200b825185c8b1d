"""What a fit returns: summaries, predictions and checks of the stored draws."""
