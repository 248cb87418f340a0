"""Temperature: ln Tr exp(-H/T), summed over the clusters that `solve` takes."""
