"""What the columns of an ordinary table mean, and the observations that its rows hold."""
