"""What passes between the packages: bars, trades and results, with their times and intervals."""
