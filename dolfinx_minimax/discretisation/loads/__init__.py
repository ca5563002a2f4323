"""What sources, releases and boundary values bring in a step: integrated, not sampled."""
