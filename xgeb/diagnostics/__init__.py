"""What the data say about the options: evidence, advice, and the words for both."""
