"""What an audit finds, and its table, plot, JSON and page."""
