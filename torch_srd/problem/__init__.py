"""The function being minimised, f = h(c(x)) plus weight decay, and its points."""
